import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayeskrig as bk


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def posterior():
    rng = np.random.default_rng(0)
    lon, lat = np.tile(rng.uniform((5, 59), (7, 61), (15, 2)), (12, 1)).T
    t = np.repeat(np.arange(12), 15)
    price = 3 * rng.normal(size=12)[t] * (lon - 6) + rng.normal(size=180)
    table = pd.DataFrame({"lon": lon, "lat": lat, "t": t, r"$\price$": price})
    field = bk.EOF(rank=1, smoothing=100.0)
    model = bk.Model(r"`$\price$` ~ 1", table, coords=("lon", "lat"), crs=4326, time="t", field=field)
    return model.sample(draws=40, tune=40, chains=1, cores=1, random_seed=0, progressbar=False)


@pytest.mark.filterwarnings("ignore:the sampler has not converged")
def test_a_grid_is_drawn_as_cells_in_place_with_true_aspect_and_the_users_text(posterior, ax):
    lon, lat = np.meshgrid([5.0, 6, 7], [59.0, 60, 61])
    result = posterior.predict(pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()})[::-1], prob=0.8)
    with pytest.raises(bk.InputError, match=r"\.sel\(t="):
        bk.plot.predictions(result, ax=ax)
    result = result.sel(t=3)
    assert bk.plot.predictions(result, "width", ax=ax) is ax
    (cells,) = ax.collections
    assert np.array_equal(cells.get_array().ravel(), (result.upper - result.lower)[::-1])
    assert ax.get_aspect() == pytest.approx(2)
    assert cells.colorbar.ax.get_ylabel() == r"\$\price\$ (model scale): width of 80% interval"
    ax.figure.draw_without_rendering()


def test_scattered_values_are_dots(posterior, ax):
    sites = posterior.model.data[:15]
    result = posterior.exceedance(sites, 0.0)
    (dots,) = bk.plot.predictions(result, ax=ax).collections
    assert np.array_equal(dots.get_offsets(), sites[["lon", "lat"]])
    assert np.array_equal(dots.get_array(), result)
    assert dots.get_clim() == (0, 1)


def test_a_colour_bar_shows_that_values_lie_beyond_it_and_logarithms_read_plainly(ax):
    meuse = bk.datasets.meuse()[::3]
    zinc = bk.Model("log(zinc) ~ 1", meuse, coords=("x", "y")).fit().predict(meuse, scale="data")
    bar = bk.plot.predictions(zinc, ax=ax, norm="log", vmin=50, vmax=600).collections[0].colorbar
    ax.figure.draw_without_rendering()
    assert bar.extend == "max"
    assert {"100", "200", "500"} <= {label.get_text() for label in bar.ax.get_yticklabels()}


def test_one_coordinate_gives_a_curve_in_its_band(ax):
    table = pd.DataFrame({"depth": np.arange(12.0), "z": np.sin(np.arange(12) / 2)})
    result = bk.Model("z ~ 1", table, coords="depth").fit().predict(pd.DataFrame({"depth": [3.5, 1.5, 2.5]}))
    bk.plot.predictions(result, ax=ax)
    assert np.array_equal(ax.lines[0].get_ydata(), result["mean"][[1, 2, 0]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == result["upper"].max()


def test_an_eigenfunctions_profile_has_the_posteriors_quantiles_at_their_sites(posterior, ax):
    bk.plot.eigenfunction(posterior, along="lon", prob=0.5, ax=ax)
    bars = np.array(ax.collections[0].get_segments())
    draws = posterior.idata["posterior"]["eof_eigenfunction"].values[0, :, 0]
    assert np.sort(bars[:, 1, 1]) == pytest.approx(np.sort(np.quantile(draws, 0.75, axis=0)))
    assert abs(np.corrcoef(bars[:, 0, 0], bars[:, :, 1].mean(axis=1))[0, 1]) > 0.95
    assert (
        len(bk.plot.eigenfunction(posterior.point, ax=ax.figure.subplots()).collections[0].get_array()) == 15
    )
    with pytest.raises(bk.InputError, match="has 1 eigenfunctions"):
        bk.plot.eigenfunction(posterior, 2)


def test_point_estimates_are_placed_in_posterior_standard_deviations(posterior, ax):
    bk.plot.parameters(posterior, ax=ax)
    table = posterior.summary().loc[[label.get_text() for label in ax.get_yticklabels()]]
    assert "noise_variance" in table.index
    assert ax.lines[1].get_xdata() == pytest.approx((table["point"] - table["mean"]) / table["sd"])


def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys, bayeskrig; bayeskrig.plot.predictions; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_map_of_counts_says_whether_it_shows_a_rate():
    data = bk.datasets.meuse()[::8]
    fit = bk.Model("copper ~ 1", data, coords=("x", "y"), family="poisson").fit()
    asked = {"rate of copper: mean": {}, "linear predictor of copper: mean": {"scale": "link"}}
    for label, options in (asked | {"copper: mean": {"target": "observed", "scale": "data"}}).items():
        assert bk.plot.predictions(fit.predict(data, **options)).child_axes[0].get_ylabel() == label
