"""Models that draw their own noise."""

from typing import Any

from torch import Tensor, nn

from torchda.runtime.user_code import ModelWrapper, call_user_function


class Stochastic(ModelWrapper):
    """Declares that a model is random, as a generative emulator, a stochastic closure or an epidemic is.

    The model draws from torch's default generator, as `torch.randn_like` and `torch.distributions` do, and gives
    each state its own draw. The `generator` of a method or of `simulate` then governs it. With one generator per
    experiment, the model is called once for each. The wrapper may stand around the dynamics or anywhere within them.

    Ensemble and particle methods take it. Those that need the model to be a function refuse it: the Kalman family,
    4D-Var and the iterative smoothers.

    Args:
        model: Any callable `(..., n) -> (..., n)`.
    """

    def forward(self, *arguments: Tensor) -> Tensor:
        return call_user_function("model", self.model, *arguments)


def is_stochastic(dynamics: Any) -> bool:
    """Whether the `dynamics`, or any part of them, are declared to be random."""
    return isinstance(dynamics, nn.Module) and any(
        isinstance(part, Stochastic) for part in dynamics.modules()
    )
