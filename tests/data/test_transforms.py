import numpy as np
import pytest
from scipy import integrate, stats

from bayeskrig.data.transforms import NAMES, transform

POSITIVE = np.array([0.3, 1.0, 17.0])


@pytest.mark.parametrize("name", ["identity", *NAMES])
def test_inverse_undoes_forward_and_the_jacobian_is_its_slope(name):
    scale = transform(name, POSITIVE)
    slope = (scale.forward(POSITIVE + 1e-6) - scale.forward(POSITIVE - 1e-6)) / 2e-6
    assert scale.inverse(scale.forward(POSITIVE)) == pytest.approx(POSITIVE)
    assert np.exp(scale.log_jacobian(POSITIVE)) == pytest.approx(slope)


@pytest.mark.parametrize("name", ["identity", *NAMES])
@pytest.mark.parametrize(("mean", "sd"), [(1.2, 0.4), (-0.3, 0.5), (3.0, 0.01)])
def test_moments_agree_with_quadrature(name, mean, sd):
    scale = transform(name, np.array([-0.5]))

    def expect(function):
        weighted = lambda u: function(scale.inverse(mean + sd * u)) * stats.norm.pdf(u)  # noqa: E731
        return integrate.quad(weighted, -12, 12, points=[np.clip(-mean / sd, -11, 11)])[0]

    first = expect(lambda y: y)
    assert scale.moments(np.array(mean), np.array(sd**2)) == pytest.approx(
        (first, expect(lambda y: (y - first) ** 2))
    )


def test_a_square_root_known_exactly_is_squared():
    mean, variance = transform("sqrt", POSITIVE).moments(np.array([-1.0, 0.0, 3.0]), np.zeros(3))
    assert (mean.tolist(), variance.tolist()) == ([0, 0, 9], [0, 0, 0])


def test_log1p_is_negative_only_if_the_data_were():
    z = np.array([-1.0])
    assert transform("log1p", np.array([0.0, 2.0])).inverse(z) == 0
    assert transform("log1p", np.array([-0.5, 2.0])).inverse(z) == pytest.approx(np.exp(-1) - 1)
