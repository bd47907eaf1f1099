import pytest

from tests.app.support import QUIET, experiment, refusal, scores


def test_bounds_and_truncated_errors_reach_the_data_and_the_method():
    run = experiment("bounds.lower=-2 obs.likelihood=truncated_normal obs.network=random cycles=9 repeats=2")
    truth, y = run.source.take(9)
    result = run.method(run.prior(), y, keep_members=True)
    assert truth[:, 1:].min() == result.analysis.members.min() == -2 and y.min() > -2


@pytest.mark.wide
def test_heavy_tails_beat_a_normal_likelihood_on_outliers():
    shared = "obs.outliers=0.05 cycles=150 repeats=2 ensemble=20"
    robust, plain = (scores(f"{shared} {own}")["rmse_analysis"] for own in ("obs.likelihood=student_t", ""))
    assert robust < 0.7 * plain


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("bounds.transform=log", "needs bounds"),
        ("obs.likelihood=cauchy", "choose from"),
        ("bounds=0", "a group"),
    ],
)
def test_refusals(settings, message, tmp_path):
    assert message in refusal(f"{settings} {QUIET} hydra.run.dir={tmp_path}")
