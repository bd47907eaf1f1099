"""The options of the localization, from the command line."""

from tests.app.support import experiment, refusal, scores

SHORT = "ensemble=10 radius=4 cycles=60 repeats=1 initial.spin_up=100"


def test_a_taper_s_options_reach_the_method():
    method = experiment(f"{SHORT} method=letkf taper={{nearest:3,by_variable:{{field:2}}}}").method
    assert (method.localization.taper.nearest, method.localization.taper.by_variable) == (3, ("field",))
    assert "nearest" in refusal(f"{SHORT} method=denkf taper={{nearest:3}}")


def test_the_getkf_follows_running_means():
    assert scores(f"{SHORT} method=getkf obs.mean_over=3 obs.std=0.2 inflation=1.1")["rmse_analysis"] < 0.5
    assert "odd" in refusal(f"{SHORT} obs.mean_over=4")
