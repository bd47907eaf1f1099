"""What holds for every method."""

import copy
import io

import pytest
import torch

import torchda as da
from tests.methods.cases import CASES, SIZE
from tests.support import NAN, close, lorenz96, normal, on_attractor, seeded, spd, tensor

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
SITES, TIMES, MEMBERS = [0, 1, 3, 4], 5, 5


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def build(case, knob=1.05, forcing=8.0, std=0.7, rows=(0, 1, 2, 3), correlated=False):
    rows = list(rows)
    noise = da.Dense(spd(4, seed=3)[rows][:, rows]) if correlated else da.Diagonal(std=std)
    system = lorenz96(
        SIZE,
        forcing,
        observe=da.Subsample([SITES[row] for row in rows]),
        obs_noise=noise,
        model_noise=da.Diagonal(std=0.1) if case.model_noise else None,
    )
    if case.linear:
        system.dynamics = da.Linear(
            normal(SIZE, SIZE) / 3, control=torch.as_tensor(forcing, dtype=torch.float64)[..., None] / 8
        )
    return case.build(system, knob)


def data(*batch):
    x0 = on_attractor(*batch, SIZE)
    y = lorenz96(SIZE, observe=da.Subsample(SITES)).simulate(x0, TIMES, generator=seeded(1))[1]
    return x0.unsqueeze(-2) + 0.5 * normal(*batch, MEMBERS, SIZE, seed=2), y


def prior(method, members):
    if issubclass(method.belief_type, da.Ensemble):
        return da.Ensemble(members)
    mean = members.mean(-2)
    return da.Gaussian(mean, da.Diagonal(std=0.5)) if issubclass(method.belief_type, da.Gaussian) else mean


def run(method, members, y, generator=None, **options):
    return method(prior(method, members), y, generator=generator or seeded(5), **options)


def outputs(result):
    found = {"log_likelihood": result.log_likelihood}
    for stage in ("forecast", "analysis", "smoothed"):
        if (estimates := getattr(result, stage)) is not None:
            found |= {f"{stage}.mean": estimates.mean, f"{stage}.std": estimates.std}
    return {name: value for name, value in found.items() if value is not None}


def same(actual, expected, tolerance, pick=lambda value: value):
    actual, expected = outputs(actual), outputs(expected)
    assert actual.keys() == expected.keys()
    for name, value in expected.items():
        picked = pick(actual[name])
        torch.testing.assert_close(picked, value.to(picked), rtol=tolerance, atol=tolerance, equal_nan=True)
    assert expected["analysis.mean"].isfinite().all()


def test_every_method_is_a_case():
    exported = {
        value for value in vars(da).values() if isinstance(value, type) and issubclass(value, da.Method)
    }
    assert exported - {type(build(case)) for case in CASES.values()} == {
        da.Method,
        da.EnsembleFilter,
        da.Variational,
        da.WindowMethod,
        da.Hybrid,
        da.DistributedLETKF,  # Equal to the LETKF, in a test of its own.
    }


def test_a_batch_equals_its_experiments_one_by_one(case):
    members, y = data(2)
    y[0, 1, 2] = y[1, 2] = y[1, 3, :2] = NAN
    knobs, forcings, stds = [1.02, 1.2], [8.0, 7.5], [0.6, 0.9]
    # Settings along a first batch axis, data along a second.
    method = build(case, tensor(knobs)[:, None], tensor(forcings)[:, None], tensor(stds)[:, None, None])
    together = run(method, members, y, [seeded(seed) for seed in range(4)])
    for i in range(2):
        for j in range(2):
            alone = run(build(case, knobs[i], forcings[i], stds[i]), members[j], y[j], [seeded(2 * i + j)])
            same(together, alone, case.tolerance, lambda value, i=i, j=j: value[i, j])


@pytest.mark.parametrize("correlated", [False, True])
def test_gaps_equal_dropped_rows(case, correlated):
    members, y = data()
    gappy = y.index_fill(-1, torch.tensor([1]), NAN)
    if correlated and not case.correlated:
        with pytest.raises(da.InputError, match="independent observation errors"):
            run(build(case, correlated=True), members, gappy)
        return
    dropped = run(build(case, rows=[0, 2, 3], correlated=correlated), members, y[:, [0, 2, 3]])
    same(run(build(case, correlated=correlated), members, gappy), dropped, case.tolerance)


def test_float32_follows_float64(case, monkeypatch):
    # The same draws in both precisions.
    def drawn_in_double(sampler):
        return lambda *shape, dtype, **options: sampler(*shape, dtype=torch.float64, **options).to(dtype)

    members, y = data(2)
    draw = da.numerics.random.draw
    monkeypatch.setitem(draw.__kwdefaults__, "sampler", drawn_in_double(torch.randn))
    monkeypatch.setattr(torch, "rand", drawn_in_double(torch.rand))
    single, double = run(build(case), members.float(), y.float()), run(build(case), members, y)
    assert {value.dtype for value in outputs(single).values()} == {torch.float32}
    assert {value.dtype for value in outputs(double).values()} == {torch.float64}
    same(single, double, 5e-3)


def test_no_tensor_is_made_on_the_default_device(case):
    members, y = data(2)
    y[0, 1, 2] = NAN
    expected, method = run(build(case), members, y), build(case)
    with torch.device("meta"):
        result = run(method, members, y)
    same(result, expected, 0)


@pytest.mark.wide
def test_state_dict_round_trip(case):
    members, y = data()
    trained, blank, file = build(case, 1.2, 7.0, 0.5), build(case), io.BytesIO()
    run(blank, members, y)  # Fills its caches with what is about to change.
    torch.save(trained.state_dict(), file)
    blank.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    same(run(blank, members, y), run(trained, members, y), case.tolerance)
    same(run(copy.deepcopy(blank), members, y), run(trained, members, y), case.tolerance)


def test_inputs_are_kept_and_a_seed_repeats(case):
    members, y = data(2)
    y[0, 1, 2] = NAN
    method, state = build(case), torch.get_rng_state()
    inputs = [members, y, *method.state_dict().values()]
    before = [value.clone() for value in inputs]
    same(run(method, members, y), run(method, members, y), 0)
    torch.testing.assert_close(inputs, before, rtol=0, atol=0, equal_nan=True)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.wide
@pytest.mark.parametrize("poison", [NAN, 1e100])
def test_a_blow_up_leaves_the_rest_alone(case, poison):
    members, y = data(3)
    if not case.uses_prior or (case.linear and poison > 1):
        pytest.skip("this prior cannot blow it up")
    broken = members.clone()
    broken[1] *= poison
    with pytest.warns(da.DivergenceWarning, match="1 of 3"):
        result = run(build(case), broken, y, [seeded(seed) for seed in range(3)])
    assert result.diverged.tolist() == [False, True, False]
    same(
        result,
        run(build(case), members[::2], y[::2], [seeded(0), seeded(2)]),
        case.tolerance,
        lambda v: v[::2],
    )


COSTLY_GRADIENTS = {"4dvar_incremental", "4dvar_weak", "3denvar", "4denvar", "en4dvar", "hybrid_gain", "eda"}


@pytest.mark.wide
@pytest.mark.parametrize(
    "case",
    [pytest.param(name, marks=[pytest.mark.wide] * (name in COSTLY_GRADIENTS)) for name in CASES],
    indirect=True,
)
def test_gradients(case, tolerance=1e-4):
    members, y = data()
    y[1, 2] = NAN
    shifts = normal(MEMBERS, SIZE, seed=7), normal(TIMES, 4, seed=8)

    def scores(theta):
        method = build(case, theta[0], theta[1], theta[2])
        found = outputs(run(method, members + theta[3] * shifts[0], y + theta[4] * shifts[1]))
        return sum((value * normal(*value.shape, seed=k)).sum() for k, value in enumerate(found.values()))

    theta = tensor([1.05, 8.0, 0.7, 0.0, 0.0]).requires_grad_()
    if case.differentiable:
        assert torch.autograd.gradcheck(scores, theta, eps=1e-5, atol=tolerance, rtol=tolerance)
    else:
        assert torch.autograd.grad(scores(theta), theta)[0].isfinite().all()


def test_step_by_step_and_in_two_calls_equal_one_call(case):
    members, y = data(2)
    method = build(case)
    whole = run(method, members, y)

    belief = method.belief_type._from(prior(method, members), "").replace(generator=seeded(5))
    for time in range(TIMES):
        belief = method.analyse(method.forecast(belief) if time else belief, y[:, time])
    close(method.finish(belief).mean, whole.analysis.mean[:, -1], case.tolerance)

    first = run(method, members, y[:, :2], finish=False)
    second = method(method.forecast(first.final.detach()), y[:, 2:])
    close(torch.cat([first.analysis.mean, second.analysis.mean], dim=-2), whole.analysis.mean, case.tolerance)
    if whole.smoothed is not None:
        parts = [part.mean for part in (second.revised, second.smoothed) if part is not None]
        later = torch.cat(parts, dim=-2)
        close(later, whole.smoothed.mean[:, -later.shape[-2] :], case.tolerance)


@pytest.mark.wide
def test_an_analysis_uses_no_later_observation(case):
    members, y = data()
    changed = torch.cat([y[:3], y[3:] + 1])
    one, other = run(build(case), members, y), run(build(case), members, changed)
    close(one.analysis.mean[:3], other.analysis.mean[:3], 0)
    close(one.forecast.mean[:4], other.forecast.mean[:4], 0)


def test_inference_mode(case):
    members, y = data()
    method = build(case)
    with torch.inference_mode():
        result = run(method, members.clone(), y.clone())
    same(result, run(method, members, y), case.tolerance)
