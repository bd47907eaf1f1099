"""A method from public names alone, and subclasses in the released style."""

import inspect
import re

import pytest
import torch

import torchda as da
from tests.support import NAN, close, lorenz96, normal, seeded, spd, tensor, twin

SYSTEM = lorenz96(12)
_, Y, MEMBERS = twin(SYSTEM, 6, 8, batch=(2,))
Y[0, 2, :5] = NAN


@pytest.mark.parametrize("options", [{}, {"radius": 2.0, "inflation": 1.05, "rotate": True}])
@pytest.mark.parametrize("noise", [da.Diagonal(std=1.0), da.Dense(spd(12))])
def test_the_letkf_works_outside_the_package(options, noise):
    source = re.sub(
        r"from torchda\.[\w.]+ import", "from torchda import", inspect.getsource(inspect.getmodule(da.LETKF))
    )
    outside = {"__name__": "mine"}
    exec(source, outside)
    system = lorenz96(12, obs_noise=noise)
    prior, kinds = da.Ensemble(MEMBERS), (outside["LETKF"], da.LETKF)
    close(*(kind(system, **options)(prior, Y, generator=seeded()).analysis.mean for kind in kinds), 1e-12)
    with da.kernels("torch"):  # With the kernels, the built-in one's cycle is fused, and rounds otherwise.
        copy, ours = (kind(system, **options)(prior, Y, generator=seeded()) for kind in kinds)
    assert torch.equal(copy.analysis.mean, ours.analysis.mean)


def test_a_taper_between_a_geometry_and_observations():
    grid = da.Grid((3, 4), variables=2)
    observe = da.Located(da.Subsample([0, 1]), [[0.5, 1.0], [NAN, NAN]])
    obs = da.System(da.Identity(), observe, da.Diagonal(std=1.0), geometry=grid).observation(
        tensor([1.0, 2.0])
    )
    localization = da.Localization(grid, tensor([1.0, 2.0]))
    taper = localization.between(grid, obs.locations)
    distance = (grid.locations - tensor([0.5, 1.0])).norm(dim=-1)
    close(taper[..., 0], da.gaspari_cohn(distance / tensor([[1.0], [2.0]])))
    close(taper[..., 1], 1.0)
    values = normal(1, 3)
    close(localization.sparse(grid, obs.locations[:1], like=values).sum(values), taper[..., :1] @ values)
    with pytest.raises(da.InputError, match="locations"):
        localization.sparse(grid, obs.locations, like=values)


def test_locations_changed_in_place_are_followed():
    where = tensor([0.0])
    system = lorenz96(12, observe=da.Located(da.Subsample([0]), where))
    letkf, prior = da.LETKF(system, radius=1.0), da.Ensemble(MEMBERS[0])
    for site in (0, 6):
        where.fill_(site)
        moved = (letkf.analyse(prior, tensor([9.0])).mean - prior.mean).abs() > 1e-12
        assert moved.nonzero()[:, 0].tolist() == sorted((site + k) % 12 for k in (-1, 0, 1))


class ByStep(da.Method[da.State]):
    belief_type = da.State

    def analysis_step(self, belief, obs):
        return da.State(belief.mean + obs.standardise(obs.y - belief.mean) / 2)  # A fresh belief will do.


class ByAnalyse(da.Method):
    belief_type = da.State

    def analyse(self, belief, y):
        return da.State(belief.mean + (y - belief.mean).nan_to_num() / 2)

    def forecast(self, belief):
        return da.State(self.system.step(belief.mean, belief.cycle))


@pytest.mark.parametrize("wrap", [lambda method: method, lambda method: da.BackgroundCheck(method, 2.0)])
def test_the_released_way_to_subclass_equals_the_steps(wrap):
    new, old = (wrap(kind(SYSTEM))(MEMBERS[:, 0], Y) for kind in (ByStep, ByAnalyse))
    close(new.analysis.mean, old.analysis.mean)
    assert new.final.cycle == old.final.cycle == 5 and new.analysed.all() and old.analysed.all()


def test_a_subclass_may_call_the_built_in_analyse():
    class Doubtful(da.ETKF):
        def analyse(self, belief, y):
            after = super().analyse(belief, y.where(y < 5, NAN))
            assert isinstance(after.diagnostics["log_likelihood"], torch.Tensor)
            return after

    prior = da.Ensemble(MEMBERS)
    close(Doubtful(SYSTEM)(prior, Y).analysis.mean, da.ETKF(SYSTEM)(prior, Y.where(Y < 5, NAN)).analysis.mean)


def test_a_window_method():
    class Average(da.WindowMethod[da.State]):
        belief_type = da.State

        def solve_window(self, window, belief):
            mean = torch.stack([obs.y for obs in window.observations]).mean(0)
            return [old.replace(mean=mean) for old in (*window.beliefs[:-1], belief)]

    result = Average(SYSTEM, 3, None)(MEMBERS[1, 0], Y[1])
    assert result.analysed.tolist() == [False, False, True] * 2
    close(result.smoothed.mean[3:], Y[1, 3:].mean(0))
