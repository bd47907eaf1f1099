"""Second derivatives and `torch.func` through every method: right or refused, and the method is none the worse."""

import contextlib

import pytest
import torch
from torch import func, nn
from torch._subclasses import FakeTensorMode

import torchda as da
from tests.methods.cases import CASES, SIZE, tight
from tests.methods.test_contract import MEMBERS, build, data, outputs, run, same
from tests.support import NAN, close, eye, lorenz96, normal, seeded, spd, tensor
from torchda.covariance.convolution import Taper
from torchda.numerics.ensemble.transform import compute_ensemble_transform

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
MINIMISING = {"3dvar", "fgat-psas", "4dvar", "4dvar_incremental", "4dvar_weak", "mlef"}
MINIMISING |= {"3denvar", "en4dvar", "4denvar", "eda", "hybrid_gain"}


# These are plain torch operations throughout, and so take forward mode and nested transforms. The rest refuse them.
ANY_ORDER = {
    "free",
    "letkf",
    "letkf-inflated",
    "letkf-tapering",
    "eakf-tapering",
    "enkf",
    "enkf-local",
    "denkf",
}
ANY_ORDER |= {
    "ensrf",
    "eakf",
    "bnrhf",
    "bnrhf-local",
    "oi",
    "climatology",
    "kf",
    "enks",
    "enks-serial",
    "4dletkf",
}
ANY_ORDER |= {"esmda", "pf", "pf-residual", "lpf"}


def sweep(*quick):
    names = [name if name in quick else pytest.param(name, marks=pytest.mark.wide) for name in CASES]
    return pytest.mark.parametrize("name", names)


def score(result):
    """Like an RMSE, of every output."""
    return sum((value - 1).square().mean().sqrt() for value in outputs(result).values())


def problem(name, std=0.7):
    """A method, its data, and a score as a function of factors on its settings, the prior and the observations."""
    method, (members, y) = build(CASES[name], std=std), data()
    y = y[:3]
    y[1, 2] = NAN
    if name == "4dvar_weak":
        method.checkpoint = False
    known = {key: value.detach() for key, value in (*method.named_buffers(), *method.named_parameters())}
    ends = ("obs_noise.std", "forcing", "factor", "inflation", "radius", "weight")
    groups = {key: k for key in known for k, end in enumerate(ends) if key.endswith(end)}
    assert 0 in groups.values()
    shift = normal(MEMBERS, SIZE)

    def scored(theta):
        values = {key: known[key] * (1 + theta[min(k, 2)]) for key, k in groups.items()}

        def called(*inputs, **options):
            return func.functional_call(method, values, inputs, options)

        called.belief_type = method.belief_type
        return score(run(called, members + theta[3] * shift, y + theta[4]))

    return method, members, y, scored


ORIGIN, DIRECTION = torch.zeros(5, dtype=torch.float64), tensor([0.9, -0.2, 0.1, 0.4, -0.3])


def gradient(function, theta):
    return torch.autograd.functional.vjp(function, theta)[1]


def check_curvature(function, theta=ORIGIN, direction=DIRECTION):
    found = torch.autograd.functional.vhp(function, theta, direction)[1]
    ahead, behind = (gradient(function, theta + step * direction) for step in (1e-5, -1e-5))
    expected = (ahead - behind) / 2e-5
    assert (found - expected).norm() <= 1e-5 * expected.norm()


def check_reverse(function, theta=ORIGIN, tolerance=1e-9):
    found = func.grad(function)(theta)
    rows = func.jacrev(lambda theta: function(theta) * tensor([1.0, -2.0]))(theta)
    expected = gradient(function, theta)
    assert expected.any()
    close(found, expected, tolerance)
    close(rows, torch.stack([expected, -2 * expected]), tolerance)


def refused(match):
    return pytest.raises(da.InputError, match=match)


def kept_tensors(value, seen):
    """Every tensor that an object holds, however deep."""
    if isinstance(value, torch.Tensor):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        if isinstance(value, dict | list | tuple):
            for own in value.values() if isinstance(value, dict) else value:
                yield from kept_tensors(own, seen)
        elif type(value).__module__.startswith("torch") and hasattr(value, "__dict__"):
            yield from kept_tensors(vars(value), seen)


def check_unmarked(module):
    for held in kept_tensors(module, set()):
        assert type(held) in (torch.Tensor, nn.Parameter)
        assert not torch._C._functorch.is_functorch_wrapped_tensor(held)
        assert not held.is_inference()
        assert held.grad_fn is None


@pytest.mark.parametrize("std", [0.7, 0.05])
@sweep("etkf", "enkf_n", "letkf", "ukf", "3dvar")
def test_second_derivatives_are_right_or_refused(name, std):
    scored = problem(name, std)[-1]
    with refused("second derivatives") if name in {*MINIMISING, "enkf_n"} else contextlib.nullcontext():
        check_curvature(scored)


def test_a_refusal_needs_no_graph_in_the_incoming_gradient():
    std = tensor(0.7).requires_grad_()
    total = run(build(CASES["3dvar"], std=std), data()[0], data()[1][:1]).analysis.mean.sum()
    (first,) = torch.autograd.grad(total + std**3, std, create_graph=True)
    with refused("second derivatives are not supported through a minimisation"):
        torch.autograd.grad(first, std)


@pytest.mark.parametrize(("count", "scale"), [(1, 1.0), (3, 1.0), (7, 1.0), (3, 100.0), (3, 0.0)])
def test_the_transform_has_second_derivatives_at_repeated_eigenvalues(count, scale):
    S, d = scale * normal(2, 5, count), normal(2, count, seed=1)
    assert torch.autograd.gradgradcheck(
        compute_ensemble_transform, (S.requires_grad_(), d.requires_grad_()), atol=1e-7
    )


def test_second_derivatives_that_rounding_would_spoil_are_refused():
    scored = problem("etkf", 1e-6)[-1]
    assert func.grad(scored)(ORIGIN).isfinite().all()
    with refused("too precise"):
        check_curvature(scored)


@pytest.mark.parametrize("cls", [da.EKF, da.UKF, da.RTSSmoother, da.ETKF, da.EnKF])
def test_second_derivatives_from_a_vague_prior(cls):
    def scored(theta, spread):
        system = da.System(normal(6, 6) / 3 + theta[2], normal(4, 6), da.Diagonal(std=1 + theta[0]))
        std = spread * (1 + theta[1])
        gaussian = cls.belief_type is da.Gaussian
        prior = da.Gaussian(normal(6), da.Diagonal(std=std)) if gaussian else da.Ensemble(std * normal(9, 6))
        return cls(system)(prior, normal(3, 4), generator=seeded()).analysis.mean[-1].square().mean().sqrt()

    check_curvature(lambda theta: scored(theta, 100.0))
    with refused("second derivatives"):
        check_curvature(lambda theta: scored(theta, 1e4))


def test_second_derivatives_pass_checkpoints():
    members, y = data()
    check_curvature(
        lambda theta: score(run(build(CASES["etkf"], std=0.7 + theta[0]), members, y[:3], checkpoint=True))
    )


SINGULAR = {
    "a variance at zero": lambda theta: da.Diagonal(variance=theta[0] + tensor([0, 1, 1, 0, 1, 1])),
    "low rank": lambda theta: da.Dense((normal(6, 2) + theta[:2]) @ (normal(6, 2) + theta[:2]).mT),
}


@pytest.mark.parametrize("kind", SINGULAR)
@pytest.mark.parametrize("cls", [da.SquareRootKalmanFilter, da.RTSSmoother, da.UKF])
def test_singular_covariances(cls, kind):
    def scored(theta):
        noise = SINGULAR[kind](theta)
        system = da.System(normal(6, 6) / 3, eye(6)[:4], da.Diagonal(std=1e-4 + theta[2] / 1e4), noise)
        return score(cls(system)(da.Gaussian(normal(6), noise), 1e-2 * normal(3, 4)))

    check_reverse(scored, tolerance=1e-6)
    with refused("second derivatives"):
        torch.autograd.functional.vhp(scored, ORIGIN, DIRECTION)


def test_seek_differentiates_its_truncation_once():
    def scored(theta):
        prior = da.Gaussian(normal(6), da.Dense(spd(6) + theta[0] * spd(6, seed=2)))
        return score(da.SEEK(lorenz96(SIZE), rank=3)(prior, normal(2, 6)))

    assert torch.autograd.gradcheck(scored, tensor([0.5]).requires_grad_())
    with refused("SEEK's truncation"):
        check_curvature(scored)


@sweep("etkf", "letkf", "eakf", "rts", "3dvar")
def test_reverse_transforms_equal_autograd(name):
    method, _, _, scored = problem(name)
    check_reverse(scored, tolerance=CASES[name].tolerance)
    check_unmarked(method)


@pytest.mark.parametrize(
    ("std", "options"),
    [
        (1e-3, {"minimizer": da.GaussNewton()}),
        (0.7, {"minimizer": torch.optim.LBFGS, "samples": 3}),
    ],
)
def test_reverse_transforms_through_other_minimisations(std, options):
    members, y = data()

    def scored(theta):
        system = lorenz96(
            SIZE, 8 + theta[1], observe=eye(6)[:4], obs_noise=da.Diagonal(std=std * (1 + theta[0]))
        )
        return run(
            da.Var4D(system, da.Dense(spd(6)), window=2, **options), members, y[:2]
        ).analysis.mean.sum()

    check_reverse(scored, tolerance=1e-6)


def test_functional_call_gives_a_shared_system_its_parameters_back():
    std, (members, y) = nn.Parameter(tensor(0.7)), data()
    method = build(CASES["enks"], std=std)
    outer = nn.ModuleDict({"method": method})
    outer.forward = lambda: score(run(method, members, y[:2]))
    found = func.grad(lambda values: func.functional_call(outer, values, ()))(dict(outer.named_parameters()))
    assert method.system.obs_noise.std is std
    close(found["method.system.obs_noise.std"], torch.autograd.grad(outer(), std)[0])


def test_autograd_outside_a_transform_is_right_or_refused():
    members, y = data()
    std = nn.Parameter(tensor(0.7))

    def outside(name, transform):
        method = build(CASES[name], std=std)
        inner = transform(lambda x: score(run(method, x, y[:2])))(members)
        return torch.autograd.grad(inner.square().sum(), std)[0]

    def by_autograd(function):
        return lambda x: torch.autograd.functional.jacobian(function, x, create_graph=True)

    for name in ("etkf", "ekf"):
        close(outside(name, func.grad), outside(name, by_autograd))
        close(outside(name, func.jacrev), outside(name, by_autograd))
    with refused("not supported"):
        outside("3dvar", func.grad)
    with refused("found under torch.func"):
        outside("3dvar", lambda function: lambda x: func.grad_and_value(function)(x)[1])


@sweep("etkf", "letkf", "3dvar")
def test_other_transforms_are_right_or_refused_and_harm_nothing(name):
    method, members, y, scored = problem(name)
    reference = problem(name)[-1]

    def slope(theta):
        return func.grad(scored)(theta) @ DIRECTION

    def curvature():
        return torch.autograd.functional.vhp(reference, ORIGIN, DIRECTION)[1]

    with refused("not supported"):
        func.vmap(scored, randomness="same")(ORIGIN[None])
    for transform, expected in [
        (lambda: func.jacfwd(scored, randomness="same")(ORIGIN), lambda: gradient(reference, ORIGIN)),
        (lambda: func.jvp(slope, (ORIGIN,), (DIRECTION,))[1], lambda: curvature() @ DIRECTION),
        (lambda: func.grad(slope)(ORIGIN), curvature),
    ]:
        if name in ANY_ORDER:
            close(transform(), expected(), 1e-7)
        else:
            with refused("not supported"):
                transform()
    check_unmarked(method)
    same(run(method, members, y), run(problem(name)[0], members, y), 0)


def test_a_refusal_names_the_transform():
    method, members, y, scored = problem("etkf")
    with refused("hessian is not supported"):
        func.hessian(scored)(ORIGIN)
    with refused("vmap is not supported"):
        func.vmap(lambda y: run(method, members, y).analysis.mean)(y[None])
    with refused("forward mode"), torch.autograd.forward_ad.dual_level():
        scored(torch.autograd.forward_ad.make_dual(ORIGIN, DIRECTION))
    with refused("checkpoint=True is not supported under torch.func"):
        func.grad(lambda x: score(run(method, x, y, checkpoint=True)))(members)
    with refused("checkpoint=True is not supported under torch.func"):
        func.grad(lambda x: score(run(build(CASES["4dvar_weak"]), x, y)))(members)


@sweep("letkf", "eakf", "3denvar")
def test_a_failed_call_harms_nothing(name):
    if name == "climatology":
        pytest.skip("it calls no function of the user's")
    method, members, y, _ = problem(name)
    left = 0

    def interrupt(*_):
        nonlocal left
        if (left := left - 1) == 0:
            raise KeyboardInterrupt

    parts = method.system.observe, method.system.dynamics
    hooks = [part.register_forward_hook(interrupt) for part in parts]
    with contextlib.suppress(Exception), FakeTensorMode(allow_non_fake_inputs=True):
        run(method, members, y)
    for mode in (lambda function: function, func.grad, torch.inference_mode()):
        left = 2
        with pytest.raises(KeyboardInterrupt):
            mode(lambda x: score(run(method, x, y)))(members)
    for hook in hooks:
        hook.remove()
    check_unmarked(method)
    same(run(method, members, y), run(problem(name)[0], members, y), 0)


def test_an_interrupted_search_is_made_again(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    method, members, y, _ = problem("letkf")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torchda.localization.weights.find_sources_near_tiles", interrupt)
        run(method, members, y)
    same(run(method, members, y), run(problem("letkf")[0], members, y), 0)


def coast():
    return da.Grid((4, 4), mask=torch.arange(16).reshape(4, 4) > 1)


PARTS = {
    "dense": lambda: (own := da.Dense(spd(16)), own.sqrt),
    "diffusion": lambda: (own := da.Diffusion(coast(), length=1.0, std=1.0), own.sqrt),
    "taper": lambda: (own := Taper(coast(), 1.0), lambda x: own.sqrt(x.repeat(9)[: own.control_size(16)])),
    "ks": lambda: (own := da.KuramotoSivashinsky(16), own),
    "shallow_water": lambda: (own := da.ShallowWater((4, 4)), lambda x: own(x.repeat(3))),
    "localization": lambda: (
        own := da.Localization(ring := da.Ring(16), 2.0),
        lambda x: own.sparse(ring, tensor(range(16)), like=x).sum(x[:, None]),
    ),
    "errors": lambda: (
        own := da.System(eye(16), eye(16), da.Dense(spd(16))),
        lambda x: own.observation(normal(16)).whiten(x),
    ),
}


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("name", PARTS)
def test_parts_called_alone_keep_nothing_of_a_mode(name, warm):
    (part, function), fresh, x = PARTS[name](), PARTS[name]()[1], normal(16)
    if warm:
        function(x)
    with contextlib.suppress(Exception), FakeTensorMode(allow_non_fake_inputs=True):
        function(x)
    close(func.jacrev(function)(x), torch.autograd.functional.jacobian(fresh, x))
    close(func.jvp(function, (x,), (x,))[1], torch.autograd.functional.jvp(fresh, x, x)[1])
    close(func.vmap(function, randomness="same")(x[None])[0], fresh(x))
    with torch.inference_mode():
        function(x)
    check_unmarked(part)
    close(function(x), fresh(x), 0)


def test_correlations_first_used_without_gradients_keep_theirs():
    members, y = data()

    def scored(theta):
        system = lorenz96(SIZE, observe=eye(6)[:4], obs_noise=da.Dense(spd(4) + theta[0] * spd(4, seed=1)))
        return score(run(da.MLEF(system, minimizer=tight()), members, y[:1], seeded()))

    assert torch.autograd.gradcheck(scored, tensor([0.5]).requires_grad_(), eps=1e-5)
