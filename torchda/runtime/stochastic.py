"""Models that draw their own noise."""

from typing import Any, Self

from torch import Tensor, nn

from torchda.runtime.user_code import ModelWrapper, call_user_function
from torchda.torch_internals import list_modules

_DROPOUTS = nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout


class Stochastic(ModelWrapper):
    """Declares that a model is random, as a generative emulator, a stochastic closure or an epidemic is.

    The model draws from torch's default generator, as `torch.randn_like` and `torch.distributions` do, and gives
    each state its own draw. The `generator` of a method or of `simulate` then governs it. With one generator per
    experiment, the model is called once for each. The wrapper may stand around the dynamics or anywhere within them.

    Ensemble and particle methods take it. Those that need the model to be a function refuse it: the Kalman family,
    4D-Var and the iterative smoothers.

    Dropout layers within it are the model's noise, so `eval()` leaves them as they are. Give a functional
    dropout `training=True`.

    Args:
        model: Any callable `(..., n) -> (..., n)`.
    """

    def forward(self, *arguments: Tensor) -> Tensor:
        # `randn_like` draws in the order of memory, which must not depend on the method or on the batch.
        return call_user_function("model", self.model, *(argument.contiguous() for argument in arguments))

    def train(self, mode: bool = True) -> Self:
        dropouts = {part: part.training for part in self.modules() if isinstance(part, _DROPOUTS)}
        super().train(mode)
        for part, training in dropouts.items():
            part.train(training or mode)
        return self


def is_stochastic(dynamics: Any) -> bool:
    """Whether the `dynamics`, or any part of them, are declared to be random."""
    return isinstance(dynamics, nn.Module) and any(
        isinstance(part, Stochastic) for part in list_modules(dynamics)
    )
