"""The contract of every method, with random models, uneven times, inputs, varying noise and a `TorchLikelihood`."""

from dataclasses import replace

import pytest
import torch

import torchda as da
from tests.methods import test_contract as contract
from tests.methods.cases import CASES, SIZE
from tests.support import normal, tensor

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")


def jitter(x):
    return x + 0.1 * torch.randn(x.shape, dtype=torch.float32, device=x.device).to(x)


def make_random(system):
    system.dynamics = torch.nn.Sequential(system.dynamics, da.Stochastic(jitter))
    return system


def vary_noise(system):
    del system.model_noise
    system.model_noise = lambda x: da.Diagonal(std=0.1 + 0.05 * x.sin())
    return system


def force(system):
    model = da.RK4(system.dynamics.tendency, 0.04, times=tensor([0, 0.03, 0.1, 0.15, 0.2]))
    push = da.Forced(lambda x, u: x + 0.1 * u, normal(4, SIZE))
    system.dynamics = torch.nn.Sequential(model, push)
    return system


def use_distribution(system):
    likelihood = da.TorchLikelihood(
        lambda h, scale: torch.distributions.StudentT(5.0, h, scale), scale=system.obs_noise.std
    )
    parts = {"model_noise": system.model_noise, "geometry": system.geometry, "likelihood": likelihood}
    return da.System(system.dynamics, system.observe, **parts)


CHANGES = {
    make_random: ["letkf", "pf", "enks", "4dletkf", "3denvar", "replacing", "oi", "3dvar"],
    vary_noise: ["etkf", "pf", "ekf", "rts", "seek", "ienks", "mlef", "4dvar_weak", "replacing"],
    force: ["letkf", "ekf", "4dvar", "esmda", "iau"],
    use_distribution: ["letkf", "pf", "ekf", "3dvar"],
}


@pytest.fixture(
    params=[
        pytest.param((change, name), id=f"{change.__name__}-{name}", marks=[pytest.mark.wide] * (index > 0))
        for change, names in CHANGES.items()
        for index, name in enumerate(names)
    ]
)
def case(request):
    change, name = request.param
    plain = CASES[name]
    return replace(plain, build=lambda system, knob: plain.build(change(system), knob))


test_a_batch_equals_its_experiments_one_by_one = contract.test_a_batch_equals_its_experiments_one_by_one
test_float32_follows_float64 = contract.test_float32_follows_float64
test_no_tensor_is_made_on_the_default_device = contract.test_no_tensor_is_made_on_the_default_device
test_state_dict_round_trip = contract.test_state_dict_round_trip
test_inputs_are_kept_and_a_seed_repeats = contract.test_inputs_are_kept_and_a_seed_repeats
test_a_blow_up_leaves_the_rest_alone = contract.test_a_blow_up_leaves_the_rest_alone
test_step_by_step_and_in_two_calls_equal_one_call = contract.test_step_by_step_and_in_two_calls_equal_one_call
test_an_analysis_uses_no_later_observation = contract.test_an_analysis_uses_no_later_observation
test_inference_mode = contract.test_inference_mode


def test_gaps_equal_dropped_rows(case):
    contract.test_gaps_equal_dropped_rows(case, correlated=False)


@pytest.mark.wide
def test_gradients(case, request):
    # The nodes of a likelihood's quadrature move with the data, which its gradient leaves out.
    integrates = request.node.callspec.params["case"] in [
        (use_distribution, "letkf"),
        (use_distribution, "ekf"),
    ]
    contract.test_gradients(case, *[1e-3] * integrates)
