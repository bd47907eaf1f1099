from tests.support import close, normal
from torchda.models.two_scale import TwoScaleLorenz96


def test_the_tendency_is_the_formula():
    state, (forcing, h, b, c) = normal(20), (9.0, 0.7, 8.0, 5.0)
    x, y = state[:5].tolist(), state[5:].tolist()
    slow = [
        x[k - 1] * (x[(k + 1) % 5] - x[k - 2]) - x[k] + forcing - h * c / b * sum(y[3 * k : 3 * k + 3])
        for k in range(5)
    ]
    fast = [
        -c * b * y[(j + 1) % 15] * (y[(j + 2) % 15] - y[j - 1]) - c * y[j] + h * c / b * x[j // 3]
        for j in range(15)
    ]
    close(TwoScaleLorenz96(5, 3, forcing, h, b, c)(state), slow + fast)


def test_fast_variables_surround_their_slow_one_across_the_seam():
    model = TwoScaleLorenz96(4, 2)
    geometry = model.geometry
    assert model.size == geometry.size == 12
    close(geometry.locations, [0, 1, 2, 3, 3.75, 0.25, 0.75, 1.25, 1.75, 2.25, 2.75, 3.25])
    close(geometry.distance(geometry.locations[4:], geometry.locations[:4].repeat_interleave(2)), 0.25)
