from torch import Tensor


class RankHistogram:
    """The distribution of each variable of `members` `(..., N, n)`, between `lower` and `upper` `(n,)`.

    Attributes:
        scores: The members' normal scores, `(..., N, n)`.
    """

    def __init__(self, members: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.scores = members
        raise NotImplementedError

    def values(self, scores: Tensor) -> Tensor:
        """The values `(..., K, n)` that have these normal scores."""
        raise NotImplementedError
