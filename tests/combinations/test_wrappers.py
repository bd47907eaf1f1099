"""Every combination again, within the wrappers. They are set so that the reference's answer must remain."""

import pytest
import torch

import torchda as da
from tests.combinations.build import Setup
from tests.combinations.cases import Case, posed
from tests.combinations.check import check
from tests.combinations.methods import METHODS
from tests.combinations.test_combinations import sweep


@pytest.fixture
def wrapped(monkeypatch):
    """A member more, which has failed, and a digital filter whose cutoff lets every wave pass."""
    plain_method, plain_prior = Setup.inner_method, Setup.prior

    def method(setup):
        built = plain_method(setup)
        try:
            built = built if setup.case.initialization else da.DigitalFilterInitialization(built, 2, cutoff=2)
        except da.InputError as error:
            random = setup.case.noise_form == "drawn" and "Stochastic" in str(error)
            assert random or f"cannot start {type(built).__name__}" in str(error)
        return da.ReplaceFailed(built) if issubclass(built.belief_type, da.Ensemble) else built

    def prior(setup):
        belief = plain_prior(setup)
        if not isinstance(belief, da.Ensemble):
            return belief
        return da.Ensemble(torch.nn.functional.pad(belief.members, (0, 0, 1, 0), value=torch.nan))

    monkeypatch.setattr(Setup, "inner_method", method)
    monkeypatch.setattr(Setup, "prior", prior)


@pytest.mark.parametrize("method", METHODS)
def test_a_plain_case(method, wrapped):
    assert check(posed(Case(method, noise=method == "WeakVar4D", window=2))) == "matched"


@pytest.mark.wide
@pytest.mark.parametrize("method", METHODS)
def test_a_sample(method, wrapped, record_property):
    sweep(method, 4, "wrapped", record_property)
