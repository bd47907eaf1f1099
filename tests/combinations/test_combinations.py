"""Every method with every option matches the reference, or is refused by name when it is built."""

from collections import Counter
from random import Random

import pytest

from tests.combinations.cases import Case, draw_case, posed, simplest
from tests.combinations.check import check
from tests.combinations.methods import METHODS


def outcome(case):
    try:
        return check(case)
    except Exception:
        return "failed"


def sweep(method, count, part, record_property):
    random = Random(f"{method} {part}")
    outcomes = {case: outcome(case) for case in [draw_case(method, random) for _ in range(count)]}
    counts = Counter(outcomes.values())
    record_property("combinations", dict(counts))
    if failed := [case for case, found in outcomes.items() if found == "failed"]:
        first = simplest(failed[0], lambda case: outcome(case) == "failed")
        print("These fail:", *failed, f"The traceback is that of {first}.", sep="\n")
        check(first)
    assert not failed
    return counts


@pytest.mark.parametrize("method", METHODS)
def test_a_sample(method, record_property):
    assert check(posed(Case(method, noise=method == "WeakVar4D", window=2))) == "matched"
    sweep(method, 4, "quick", record_property)


@pytest.mark.wide
@pytest.mark.parametrize("part", range(2))
@pytest.mark.parametrize("method", METHODS)
def test_widely(method, part, record_property):
    outcomes = sweep(method, 40, part, record_property)
    assert outcomes["matched"] >= outcomes.total() / 4, "most combinations are refused"


def test_the_pass_for_parameters_takes_observations_in_the_same_two_stages():
    case = Case(
        "HybridGain-sequential", seed=136, parameters="model", unplaced=True, filter="DEnKF", radius="all"
    )
    assert check(case) == "matched"


@pytest.mark.wide
def test_sampled_gains_over_several_passes_and_a_forecast_bias():
    options = {"unplaced": True, "errors": "correlated", "moving": True, "noise": True, "singular": "P"}
    assert check(Case("ESMDA", 366, forecast_bias=True, filter="EnKF", window=4, **options)) == "matched"
