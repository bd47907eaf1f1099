"""Fixed-interval smoothers: an EKF forward, then a pass back along its linearisation."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.beliefs import Belief, Gaussian
from torchda.covariance.explicit import Dense, unchecked
from torchda.methods.kalman.filters import EKF
from torchda.numerics import linalg
from torchda.observations.observation import Observation
from torchda.system import System

Step = dict[str, Any]


class RTSSmoother(EKF):
    r"""Rauch–Tung–Striebel smoother, extended by autograd if the system is not linear.

    .. math:: G_k = P^a_k M_k^T (P^f_{k+1})^{-1}, \quad x^s_k = x^a_k + G_k (x^s_{k+1} - x^f_{k+1}), \quad
        P^s_k = P^a_k + G_k (P^s_{k+1} - P^f_{k+1}) G_k^T

    It keeps the matrices of every cycle. The arguments are those of `EKF`.
    """

    lag = None
    _smooths = True

    def _update(
        self,
        belief: Gaussian,
        P: Tensor,
        Ht: Tensor,
        d: Tensor,
        obs: Observation,
        diagnostics: dict[str, Any],
    ) -> Gaussian:
        after = super()._update(belief, P, Ht, d, obs, diagnostics)
        step = {
            "forecast": belief.mean,
            "P": P,
            "Ht": Ht,
            "d": d,
            "Mt": belief.memory.get("Mt"),
            "analysis": after._bare(),
        }
        return after.replace(memory={"steps": (*belief.memory.get("steps", ()), step)})

    def _moved(self, belief: Gaussian, system: System, mean: Tensor, Mt: Tensor) -> Gaussian:
        earlier = belief.memory.get("Mt")  # There if the last time had no analysis.
        memory = belief.memory | {"Mt": Mt if earlier is None else earlier @ Mt}
        return super()._moved(belief, system, mean, Mt).replace(memory=memory)

    def finish(self, belief: Belief) -> Belief:
        steps = belief.memory.get("steps", ())
        if not steps:
            return belief
        smoothed = [
            step["analysis"].replace(_mean=mean, covariance=unchecked(Dense, linalg.symmetric(P)))
            for step, (mean, P) in zip(steps[-2::-1], self._backward(steps), strict=True)
        ]
        return belief.replace(smoothed=(*smoothed[::-1], steps[-1]["analysis"]))

    def _backward(self, steps: Sequence[Step]) -> Iterator[tuple[Tensor, Tensor]]:
        mean, P = _analysis(steps[-1])
        for step, following in zip(steps[-2::-1], steps[:0:-1], strict=True):
            analysis, Pa = _analysis(step)
            gain = _divide(Pa @ following["Mt"], following["P"])
            mean = analysis + linalg.apply(gain, mean - following["forecast"])
            P = Pa + gain @ (P - following["P"]) @ gain.mT
            yield mean, P


def _analysis(step: Step) -> tuple[Tensor, Tensor]:
    return step["analysis"].mean, step["analysis"].covariance.matrix


def _divide(cross: Tensor, P: Tensor) -> Tensor:
    """`cross P⁻¹`, by the pseudo-inverse of its correlations where P is singular to rounding."""
    std, unit = linalg.correlation(P)
    scale, floor = linalg.nonzero(std).unsqueeze(-2), torch.finfo(P.dtype).eps ** 0.75
    unit = unit.where(unit.isfinite(), 0)
    singular = (linalg.eigh(unit.detach())[0][..., :1] < floor).unsqueeze(-1)
    inverse = torch.linalg.inv_ex(torch.where(singular, linalg.eye(P.shape[-1], P), unit))[0]
    if singular.any():
        inverse = torch.where(singular, torch.linalg.pinv(unit, atol=floor, hermitian=True), inverse)
    return cross / scale @ inverse / scale


class TwoFilterSmoother(RTSSmoother):
    r"""The same smoother by a backward information filter (Fraser and Potter 1969).

    With the information :math:`\Lambda, \eta` that later observations hold about :math:`x - x^a`:

    .. math:: P^s = (I + P^a \Lambda)^{-1} P^a, \quad x^s = x^a + P^s \eta

    It inverts no covariance. The arguments are those of `EKF`.
    """

    def _backward(self, steps: Sequence[Step]) -> Iterator[tuple[Tensor, Tensor]]:
        information, pull = (
            torch.zeros_like(steps[-1]["P"]),
            torch.zeros_like(steps[-1]["forecast"]).unsqueeze(-1),
        )
        for step, following in zip(steps[-2::-1], steps[:0:-1], strict=True):
            (analysis, Pa), Ht, Mt = _analysis(step), following["Ht"], following["Mt"]
            increment = (following["analysis"].mean - following["forecast"]).unsqueeze(-1)
            pull = pull + information @ increment + Ht @ following["d"].unsqueeze(-1)
            information = information + Ht @ Ht.mT
            noise = following["P"] - Mt.mT @ Pa @ Mt  # Q, and what inflation added.
            both = Mt @ linalg.solve(
                linalg.plus_identity(information @ noise), torch.cat([information, pull], -1)
            )
            information, pull = linalg.symmetric(both[..., :-1] @ Mt.mT), both[..., -1:]
            P = linalg.solve(linalg.plus_identity(Pa @ information), Pa)
            yield analysis + (P @ pull).squeeze(-1), P
