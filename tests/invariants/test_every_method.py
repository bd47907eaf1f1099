"""What must hold of every method, whichever algorithm it takes and whatever its system declares."""

import copy

import pytest
import torch

import torchda as da
from tests.methods.cases import CASES, SIZE
from tests.methods.test_contract import SITES, data, outputs, run, same
from tests.support import NAN, close, normal, tensor

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
LEARNED = {name for name in CASES if name.startswith(("learned", "sda"))}


def sweep(*quick, among=CASES):
    names = [
        pytest.param(name, marks=[pytest.mark.wide] * (name not in quick)) for name in CASES if name in among
    ]
    return pytest.mark.parametrize("name", names)


def model_for(name, kind=da.RK4):
    return da.Linear(normal(SIZE, SIZE) / 3) if CASES[name].linear else kind(da.Lorenz96(SIZE), 0.025, 2)


def build(name, dynamics=None, observe=None, kind=da.System, noise=0.1, **parts):
    case = CASES[name]
    system = kind(
        dynamics or model_for(name),
        observe or da.Subsample(SITES),
        da.Diagonal(std=0.7),
        da.Diagonal(std=noise) if case.model_noise and noise else None,
        da.Ring(SIZE),
        **parts,
    )
    return case.build(system, 1.05)


def gappy_data():
    members, y = data()
    y[1, 2] = NAN
    return members, y[:4]


@pytest.mark.parametrize("trained", [False, True])
@sweep("letkf-inflated", "enkf-local", "eakf", "3denvar")
def test_a_reused_method_equals_a_new_one_after_its_tensors_change(name, trained):
    def tensors(method):
        return [x for x in (*method.parameters(), *method.buffers()) if x.is_floating_point()]

    def make():
        method = build(
            name, observe=da.Interpolate(da.Ring(SIZE), tensor(SITES) + 0.5), bounds=da.Bounds(-6.0)
        )
        for x in tensors(method):
            x.requires_grad_(
                trained and x.ndim == 0 and bool(x.isfinite()) and x is not method.system.bounds.lower
            )
        return method

    used, new, (members, y) = make(), make(), gappy_data()
    before = run(used, members, y)
    for x in (*tensors(used), *tensors(new)):
        x.data.mul_(0.8)  # Torch counts no write, as it counts none by a fused optimiser.
    after = run(used, members, y)
    same(after, run(new, members, y), 1e-12)
    assert not torch.equal(
        after.analysis.std if name == "climatology" else after.analysis.mean, before.analysis.mean
    )


@sweep(
    "etkf", "letkf", "letkf-tapering", "enkf-local", "getkf", "bnrhf", "ekf", "4dvar", "ienks", "mlef-local"
)
def test_the_chosen_algorithms_equal_the_reference(name):
    members, y = gappy_data()
    with da.algorithms("reference") as chosen:
        expected = run(build(name), members, y)
    if name != "4dvar":  # No other case has a textbook form of the variational cost.
        assert chosen.pop("variational_cost", {"batched"}) == {"batched"}
    assert set().union(*chosen.values()) <= {"reference"}
    same(run(build(name), members, y), expected, 10 * CASES[name].tolerance)


def nudge(x):
    return 0.9 * x + 0.3


def hooked(module):
    module.register_forward_hook(lambda module, inputs, output: nudge(output))
    return module


def subclassed(module, method="forward"):
    kind = type(module)
    module.__class__ = type("Mine", (kind,), {method: lambda self, x: nudge(getattr(kind, method)(self, x))})
    return module


def patched(module):
    forward = module.forward
    module.forward = lambda x: nudge(forward(x))
    return module


class Nudged(da.System):
    def advance(self, x):
        return nudge(super().advance(x))


class Alone(da.System):
    """It never calls its dynamics."""

    def advance(self, x):
        return nudge(copy.deepcopy(self.dynamics)(x))


@pytest.mark.parametrize("change", [hooked, subclassed, patched, Nudged, Alone])
@sweep("etkf", "ekf", "4dvar", "ienks", "iau")
def test_code_around_the_model_acts_as_it_would_in_a_function(name, change):
    plain, (members, y) = model_for(name), data()
    parts = {"kind": change} if isinstance(change, type) else {"dynamics": change(model_for(name))}
    expected = run(build(name, lambda x: nudge(plain(x))), members, y[:4])
    same(run(build(name, **parts), members, y[:4]), expected, 10 * CASES[name].tolerance)


@pytest.mark.parametrize("change", [hooked, subclassed, patched])
@pytest.mark.parametrize("sites", [SITES, None])
@sweep("etkf", "ekf")
def test_code_around_the_operator_acts_as_it_would_in_a_function(name, sites, change):
    members, y = data()
    y = y[:3] if sites else torch.cat([y[:3], y[:3, :2]], -1)
    observe, sites = (da.Subsample(sites), sites) if sites else (da.Identity(), list(range(SIZE)))
    expected = run(build(name, observe=da.Located(lambda x: nudge(x[..., sites]), sites)), members, y)
    same(run(build(name, observe=change(observe)), members, y), expected, 10 * CASES[name].tolerance)


@pytest.mark.parametrize("wrapper", [da.IncrementalUpdate, da.DigitalFilterInitialization])
@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.parametrize("steps", [None, 4])
def test_a_hook_that_only_watches_changes_no_initialization(wrapper, guarded, steps):
    def make(watch):
        system, calls = build("etkf").system, []
        register = lambda: watch and system.dynamics.register_forward_hook(lambda *_: calls.append(1))  # noqa: E731
        if steps:
            register()
        method = wrapper(da.ETKF(system), steps)
        if not steps:
            register()
        return da.ReplaceFailed(method) if guarded else method, calls

    (watched, calls), (members, y) = make(True), data()
    same(run(watched, members, y), run(make(False)[0], members, y), 1e-12)
    assert len(calls) == len(y) - 1 + 2  # Two calls show that the model is not random.
    calls.clear()
    run(watched, members, y)
    assert len(calls) == len(y) - 1


@pytest.mark.parametrize("change", [hooked, Nudged])
@pytest.mark.parametrize("kind", [da.ETKF, lambda system: da.IncrementalUpdate(da.ETKF(system))])
def test_augmentation_keeps_the_code_around_the_model(kind, change):
    def analyse(**parts):
        system = da.AugmentedSystem(build("etkf", **parts).system, forecast_bias=da.Diagonal(std=0.1))
        members, y = data()
        return run(kind(system), torch.cat([members, 0.1 * normal(*members.shape)], -1), y)

    plain = model_for("etkf")
    parts = {"kind": change} if isinstance(change, type) else {"dynamics": change(model_for("etkf"))}
    same(analyse(**parts), analyse(dynamics=lambda x: nudge(plain(x))), 1e-10)


TRANSFORMING = {
    "etkf",
    "etkf-adaptive",
    "enkf_n",
    "letkf",
    "letkf-tapering",
    "eakf-tapering",
    "getkf",
    "enkf",
}
TRANSFORMING |= {"enkf-local", "denkf", "ensrf", "eakf", "enks", "enks-serial", "4dletkf", "ienks", "esmda"}
TRANSFORMING |= {"adaptive_etkf", "checked", "replacing"}


@pytest.mark.parametrize("upper", [None, 5.0])
@sweep("letkf", "enks", "4dletkf", "ienks", "esmda", among=TRANSFORMING)
def test_a_transform_equals_the_method_run_on_the_transformed_variable(name, upper):
    def back(z):
        return 1 + (z / 8).exp() if upper is None else 1 + 4 * (z / 8).sigmoid()

    def there(x):
        return 8 * ((x - 1).log() if upper is None else ((x - 1) / 4).logit())

    (members, y), model = gappy_data(), model_for(name)
    expected = run(build(name, noise=None), members, y, keep_members=True)
    observe, bounds = da.Pointwise(there, da.Subsample(SITES)), da.Bounds(1.0, upper, transform="log")
    method = build(name, lambda x: back(model(there(x))), observe, noise=None, bounds=bounds)
    result = run(method, back(members), y, keep_members=True)
    for stage in ("analysis", "smoothed") if expected.smoothed else ("analysis",):
        close(there(getattr(result, stage).members), getattr(expected, stage).members, 1e-8)


@sweep("3denvar", "4denvar", among={"3denvar", "en4dvar", "4denvar", "hybrid_gain"})
def test_a_hybrid_keeps_its_members_off_the_bound_of_a_logarithm(name):
    members = (normal(8, SIZE) - 1).exp()
    method = build(name, da.Identity(), bounds=da.Bounds(0.0, transform="log"))
    result = run(method, members, torch.full((3, 4), -1.0).double(), keep_members=True)
    assert result.analysis.members.min() > 0 and result.diagnostics["projected"].nansum() == 0


@sweep(
    "letkf", "ukf", "4dvar", "ienks", "eda", "pf", "dfi", among=CASES.keys() - LEARNED - {"kf", "climatology"}
)
def test_moving_the_zero_of_an_angle_changes_nothing(name):
    period = 40.0

    def oscillators(x):
        return (x + 1 + torch.sin((x.roll(1, -1) - x) * (2 * torch.pi / period))) % period

    def analyse(zero):
        angles = {"bounds": da.Bounds(period=period), "likelihood": da.Likelihood(period=period)}
        method = build(name, oscillators, da.Interpolate(da.Ring(SIZE), tensor(SITES) + 0.25), **angles)
        members, y = zero + normal(5, SIZE), zero + normal(4, 4, seed=1) + torch.arange(4)[:, None]
        members = members % period if issubclass(method.belief_type, da.Ensemble) else members
        return outputs(run(method, members, y % period))

    expected, found = analyse(period / 2), analyse(-1.5)
    for key, value in expected.items():
        difference = (found[key] - value + 1.5) % period - period / 2 if "mean" in key else found[key] - value
        close(difference.nan_to_num(), 0, 100 * CASES[name].tolerance)
    assert found["analysis.mean"].isfinite().all()


@pytest.mark.parametrize("transform", [None, "log"])
@sweep(
    "letkf",
    "ukf",
    "4dvar",
    "ienks",
    "esmda",
    "mlef",
    "iau",
    among=CASES.keys() - {"letkf-inflated", "lpf", "climatology"},
)
def test_no_function_of_the_users_sees_a_value_beyond_a_bound(name, transform):
    lower, upper, seen = tensor([0, 0, 0, -9, 0, 0]), tensor([9, 1.2, 9, 1, 9, 9]), []

    def watched(function):
        return lambda x: seen.append(x.detach().reshape(-1, SIZE)) or function(x)

    observe = da.Located(watched(lambda x: x[..., SITES]), SITES)
    bounds = da.Bounds(lower, upper, transform=transform)
    method = build(name, watched(lambda x: 1.1 * x.roll(1, -1) - 0.2), observe, bounds=bounds)
    result = run(method, (0.5 + 0.4 * normal(5, SIZE)).clamp(lower, upper), 0.2 + normal(3, 4, seed=1))
    states = torch.cat(seen)
    assert not result.diverged and ((states >= lower) & (states <= upper)).all()


def test_nor_does_a_term_or_an_inner_model():
    seen = []

    class Watching(da.Term):
        def residuals(self, trajectory):
            seen.append(trajectory.states.detach().min())
            return 0 * trajectory.states[..., 0, :]

    system = da.System(da.Identity(), da.Identity(), da.Diagonal(std=0.1), bounds=da.Bounds(0.0))
    options = {"window": 2, "terms": [Watching()]}
    inner = {"inner_dynamics": lambda x: seen.append(x.detach().min()) or x}
    for kind, more in ((da.Var3D, {}), (da.IncrementalVar4D, inner)):
        result = kind(system, da.Diagonal(std=1.0), **options, **more)(
            tensor([1.0]), tensor([[-2.0], [-2.0]])
        )
        assert result.analysis.mean[-1] == 0
    assert min(seen) >= 0
