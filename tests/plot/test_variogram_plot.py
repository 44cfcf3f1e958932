"""The curves that the variogram plot draws, against closed forms."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import bayeskrig as bk

MEUSE, XY = bk.datasets.meuse(), ("x", "y")


@pytest.fixture
def ax():
    return Figure().subplots()


def test_dots_are_the_table_and_the_curve_is_the_model(ax):
    field = bk.Exponential(0.2, 300)
    model = bk.Model("log(zinc) ~ sqrt(dist)", MEUSE, coords=XY, field=field, noise=bk.Noise(0.05))
    bk.plot.variogram(model.fit(), bins=8, ax=ax)
    np.testing.assert_allclose(
        ax.collections[0].get_offsets(), bk.variogram(model, bins=8)[["distance", "gamma"]]
    )
    assert ax.get_ylabel() == "semivariance of log(zinc)"
    h, gamma = ax.lines[0].get_data()
    np.testing.assert_allclose(gamma, 0.05 + 0.2 * (1 - np.exp(-h / 300)))


def test_each_direction_has_its_own_curve(ax):
    field = bk.Exponential(1, 600, angle=30, ratio=0.5)
    fit = bk.Model("log(zinc) ~ 1", MEUSE, coords=XY, field=field, noise=bk.Noise(0.1)).fit()
    bk.plot.variogram(fit, directions=[30, 120], tolerance=5, ax=ax)
    for line, reach in zip(ax.lines, (600, 300), strict=True):
        h, gamma = line.get_data()
        np.testing.assert_allclose(gamma, 1.1 - np.exp(-h / reach), atol=0.005)


@pytest.mark.parametrize(
    ("kind", "curve"),
    [
        ("cross", lambda rho: 0.3 * (1 - rho) + 0.02),
        ("pseudo", lambda rho: (0.5 + 0.4 + 0.1 + 0.05) / 2 - 0.3 * rho),
        ("covariance", lambda rho: 0.3 * rho),
    ],
)
def test_cross_curves(ax, kind, curve):
    field = bk.Separable(bk.Exponential(range=400), covariance=[[0.5, 0.3], [0.3, 0.4]])
    noise = bk.Noise([[0.1, 0.02], [0.02, 0.05]])
    fit = bk.Model("log(zinc) + log(lead) ~ 1", MEUSE, coords=XY, field=field, noise=noise).fit()
    h, values = bk.plot.variogram(fit, ("lead", "zinc"), kind=kind, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(values, curve(np.exp(-h / 400)))


def test_band_holds_the_quantiles_of_the_draws(ax):
    model = bk.Model(
        "log(zinc) ~ 1", MEUSE[::3], coords=XY, field=bk.Exponential(range=300), noise=bk.Noise(0.1)
    )
    posterior = model.sample(random_seed=1, cores=1, progressbar=False)
    band = bk.plot.variogram(posterior, prob=0.8, ax=ax).collections[1].get_paths()[0].vertices
    h = band[:, 0].max()
    sill = posterior.idata["posterior"]["exponential_variance"].quantile([0.1, 0.9]).values
    found = band[band[:, 0] == h, 1]
    np.testing.assert_allclose([found.min(), found.max()], 0.1 + sill * (1 - np.exp(-h / 300)), rtol=0.1)


def test_a_table_is_drawn_as_it_is_and_bad_sources_are_refused(ax):
    table = bk.variogram("zinc ~ 1", MEUSE, coords=XY)
    np.testing.assert_allclose(
        bk.plot.variogram(table, ax=ax).collections[0].get_offsets()[:, 1], table["gamma"]
    )
    with pytest.raises(bk.InputError, match="response is 'lead'"):
        bk.plot.variogram(table, "lead")
    with pytest.raises(bk.InputError, match="Pass bins"):
        bk.plot.variogram(table, bins=3)
    with pytest.raises(bk.InputError, match=r"a table from bk\.variogram"):
        bk.plot.variogram(MEUSE)
