import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import bayeskrig as bk
from bayeskrig.core.autodiff import value_and_gradient
from bayeskrig.terms import lkj
from bayeskrig.terms.matern import matern
from bayeskrig.terms.pairs import Pairs
from tests import panels

DATA = panels.table(sites=25, times=1)


def fitted(field, data=DATA, **arguments):
    return bk.Model(
        "z ~ 1", data, **{"coords": ("x", "y")} | arguments, field=field, noise=bk.Noise(0.1)
    ).fit()


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (bk.Exponential(2, 0.4), 2 * np.exp(-0.5)),
        (bk.Gaussian(2, 0.4), 2 * np.exp(-0.25)),
        (bk.Spherical(2, 0.4), 2 * (1 - 0.75 + 0.0625)),
        (bk.Spherical(2, 0.1), 0),
        *(
            (bk.Matern(nu, 2, 0.4), 2 ** (2 - nu) / gamma(nu) * 0.5**nu * kv(nu, 0.5))
            for nu in (0.5, 1, 1.5, 2.5)
        ),
    ],
)
def test_covariance_follows_the_documented_formula(kernel, expected):
    points = pd.DataFrame({"x": [0.5, 0.62], "y": [0.5, 0.66]})
    assert fitted(kernel).covariance(points).values == pytest.approx(np.array([[2, expected], [expected, 2]]))


def test_a_matrix_on_a_grid_is_the_same_from_its_distinct_distances():
    grid = np.indices((9, 9)).reshape(2, -1).T / 8
    found = fitted(bk.Exponential(2, 0.4)).covariance(pd.DataFrame(grid, columns=["x", "y"]))
    assert found.values == pytest.approx(2 * np.exp(-cdist(grid, grid) / 0.4))


def test_anisotropy_has_its_long_axis_clockwise_from_north():
    fit = fitted(bk.Exponential(1, 0.4, angle=30, ratio=0.25))
    turn = np.radians([30, 120])
    others = pd.DataFrame({"x": 0.1 * np.sin(turn), "y": 0.1 * np.cos(turn)})
    assert fit.covariance(others[:1] * 0, others).values[0] == pytest.approx(np.exp([-0.25, -1]))


def test_anisotropy_is_recovered_from_simulated_replicates():
    data = panels.table(sites=50, times=60)
    sites = data.drop_duplicates("x").sort_values("x")
    truth = fitted(bk.Exponential(1, 0.5, angle=170, ratio=0.3)).covariance(sites).values + 0.1 * np.eye(50)
    values = np.random.default_rng(0).multivariate_normal(np.zeros(50), truth, 60)
    data = data.sort_values(["t", "x"]).assign(z=values.ravel())
    params = fitted(bk.Exponential(anisotropic=True), data, time="t").params
    assert params["exponential_angle"] == pytest.approx(170, abs=4)
    assert params["exponential_ratio"] == pytest.approx(0.3, abs=0.05)
    assert params["exponential_range"] == pytest.approx(0.5, rel=0.2)


def test_geographic_distances_are_km_across_the_date_line():
    data = DATA.assign(x=(DATA.x * 2 + 359) % 360 - 180)
    fit = fitted(bk.Exponential(1, 100), data, crs="EPSG:4326")
    points = pd.DataFrame({"x": [179.5, -179.5], "y": [0.0, 0.0]})
    assert fit.covariance(points).values[0, 1] == pytest.approx(np.exp(-111.195 / 100), rel=1e-3)


@pytest.mark.parametrize("nu", [0.3, 1.0, 3.7])
def test_interpolated_matern_and_its_gradient_equal_the_bessel_function(nu):
    x = np.geomspace(1e-6, 40, 6000)

    def exact(scale, nu):
        return 2 ** (1 - nu) / gamma(nu) * (scale * x) ** nu * kv(nu, scale * x)

    assert matern(x, nu) == pytest.approx(exact(1, nu), abs=1e-8)
    _, slope = value_and_gradient(
        lambda at: matern(at["scale"] * x, at["nu"]).sum(), {"scale": 1.0, "nu": nu}
    )
    assert slope["scale"] == pytest.approx((exact(1.0001, nu) - exact(0.9999, nu)).sum() / 2e-4, rel=1e-5)
    assert slope["nu"] == pytest.approx((exact(1, nu + 1e-4) - exact(1, nu - 1e-4)).sum() / 2e-4, rel=1e-5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from([bk.Exponential, bk.Gaussian, bk.Spherical, bk.Matern]),
    st.booleans(),
    st.integers(0, 999),
)
def test_kernels_are_positive_semidefinite_and_their_gradients_right(kind, anisotropic, seed):
    model = bk.Model("z ~ 1", DATA, coords=("x", "y"), field=kind(anisotropic=anisotropic))
    covariance, pairs = model._bound.covariance, Pairs.outer(model._bound.observations.points)
    rng = np.random.default_rng(seed)
    vector, direction = rng.normal(size=(2, covariance.space.size))
    matrix = covariance.field(covariance.space.unpack(vector), pairs)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-10 * matrix.max()

    def at(step):
        return covariance.space.differentiate(
            lambda p: covariance.field(p, pairs).sum(), vector + step * direction
        )

    assert at(0)[1] @ direction == pytest.approx((at(1e-6)[0] - at(-1e-6)[0]) / 2e-6, rel=1e-4)


def test_partial_correlations_give_the_lkj_distribution():
    prior, rng = lkj.correlation_parameter(str, 4).prior, np.random.default_rng(0)
    matrices = [lkj.covariance_matrix(np.ones(4), prior.quantile(rng.random(6))) for _ in range(2000)]
    # Under LKJ(η), every correlation has the variance 1 / (2η + d - 1).
    assert np.var([lkj.pair_correlations(m) for m in matrices], axis=0) == pytest.approx(1 / 7, rel=0.1)
    again = lkj.covariance_matrix(np.ones(4), lkj.partial_correlations(matrices[0]))
    assert again == pytest.approx(matrices[0])
