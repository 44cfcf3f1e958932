"""Weighted averages and totals, against dense algebra and against `predict`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import bayeskrig as bk
from bayeskrig.results import block_kriging, prediction

XY = ["x", "y"]
RNG = np.random.default_rng(0)
SITES = pd.DataFrame(RNG.random((30, 2)), columns=XY)
TABLE = SITES.merge(pd.DataFrame({"t": [1, 2]}), how="cross").assign(g=np.resize([*"abc"], 60))
TABLE = TABLE.assign(z=np.sin(5 * TABLE.x * TABLE.t) + 0.3 * RNG.normal(size=60))
TABLE = TABLE.assign(a=np.exp(TABLE.z), catch=np.exp(TABLE.z) * (RNG.random(60) < 0.6))
CELLS = bk.grid(polygon=[(0, 0), (1, 0), (1, 1), (0, 1)], spacing=0.025).assign(g="a")
CELLS = CELLS.assign(
    area=1 + 4 * CELLS.x**2, north=CELLS.y > 0.5, side=np.where(CELLS.x > 0.3, "east", "west")
)
FEW = CELLS[::37].reset_index(drop=True)


def fitted(formula="z ~ 0", field=None, **options):
    noise = None if "family" in options else bk.Noise(0.09)
    field = field or bk.Exponential(1.0, 0.3)
    return bk.Model(formula, TABLE, coords=XY, time="t", field=field, noise=noise, **options).fit()


def dense(fit, cells):
    """The mean and the covariance of the field at the first time, for a known mean of zero."""
    data = TABLE[TABLE.t == 1]
    prior = np.exp(-cdist(*[np.vstack([data[XY], cells[XY]])] * 2) / 0.3)
    gain = np.linalg.solve(prior[:30, :30] + 0.09 * np.eye(30), prior[:30, 30:]).T
    return gain @ data.z, prior[30:, 30:] - gain @ prior[:30, 30:]


@pytest.mark.parametrize("target", ["latent", "observed"])
def test_a_weighted_total_is_that_of_dense_algebra(target):
    (mean, covariance), area = dense(fit := fitted(), FEW), FEW.area.to_numpy()
    sd = np.sqrt(area @ covariance @ area + 0.09 * (area @ area) * (target == "observed"))
    for weights in ("area", area, area.tolist()):
        found = fit.predict_average(FEW, weights=weights, total=True, target=target).sel(t=1)
        np.testing.assert_allclose([found["mean"].item(), found["sd"].item()], [area @ mean, sd])
    average = fit.predict_average(FEW, weights="area", target=target).sel(t=1)
    xr.testing.assert_allclose(average * area.sum(), found)


@pytest.mark.parametrize(
    ("formula", "field", "solver"),
    [
        ("z ~ x + (1|g)", bk.Exponential(1.0, 0.3), "vecchia"),
        ("z ~ 1", bk.Exponential(1.0, 0.3) + bk.Persistent(bk.Exponential(0.5, 0.5)), "vecchia"),
        ("z ~ 1", bk.RandomEffects(bk.MultiResolution(5), 0.0), "exact"),
    ],
)
def test_every_solver_takes_a_whole_weight_for_that_many_copies(formula, field, solver):
    fit, times = fitted(formula, field, solver=solver), np.resize([1, 3, 0, 2], len(FEW))
    copies = fit.predict_average(FEW.loc[FEW.index.repeat(times)])
    xr.testing.assert_allclose(fit.predict_average(FEW, weights=times), copies, rtol=1e-5)


def test_a_large_block_takes_its_spread_from_samples_of_its_cells(monkeypatch):
    (mean, covariance), area = dense(fit := fitted(), CELLS), CELLS.area.to_numpy()
    monkeypatch.setattr(block_kriging, "_WHOLE", 400)
    found = fit.predict_average(CELLS.assign(t=1), weights="area", total=True)
    assert found["mean"].item() == pytest.approx(area @ mean)
    assert found["sd"].item() == pytest.approx(np.sqrt(area @ covariance @ area), rel=0.06)


@pytest.mark.parametrize("most", [400, 4000])
def test_a_lognormal_total_has_its_exact_moments(monkeypatch, most):
    (mean, covariance), area = dense(fit := fitted("log(a) ~ 0"), CELLS), CELLS.area.to_numpy()
    covariance += 0.09 * np.eye(len(mean))
    each = area * np.exp(mean + covariance.diagonal() / 2)
    monkeypatch.setattr(block_kriging, "_WHOLE", most)
    monkeypatch.setattr(prediction, "_MOST_EXACT", 1000)
    found = fit.predict_average(
        CELLS.assign(t=1), weights="area", total=True, target="observed", scale="data"
    )
    assert found["mean"].item() == pytest.approx(each.sum())
    assert found["sd"].item() == pytest.approx(np.sqrt(each @ np.expm1(covariance) @ each), rel=0.08)
    assert found["lower"] < found["median"] < found["mean"] < found["upper"]


@pytest.mark.parametrize(
    ("formula", "family"),
    [("log(a) ~ x", {}), ("sqrt(a) ~ 1", {}), ("catch ~ 1", {"family": "hurdle_gamma"})],
)
@pytest.mark.parametrize("target", ["latent", "observed"])
def test_a_block_of_one_place_is_its_prediction(formula, family, target):
    fit, new = fitted(formula, **family), FEW[:2].assign(t=1)
    expected = fit.predict(new, target=target, scale="data").to_dataarray().values
    found = fit.predict_average(new, by=[0, 1], target=target, scale="data")
    np.testing.assert_allclose(found.to_dataarray(), expected)
    twice = fit.predict_average(new.iloc[[0, 0]], scale="data").to_dataarray().values[:, 0]
    np.testing.assert_allclose(twice, fit.predict(new[:1], scale="data").to_dataarray()[:, 0], rtol=0.15)


def test_a_lognormal_mean_stays_above_its_median_beyond_the_covariates():
    found = fitted("log(a) ~ x + I(x**2)").predict(FEW[:1].assign(x=1.9), scale="data")
    assert (found["mean"] >= found["median"]).all()


def test_several_columns_are_the_levels_of_the_blocks():
    fit = fitted()
    expected = fit.predict_average(FEW[FEW.north & (FEW.side == "west")]).sel(t=2, block="all")
    timed = FEW.merge(pd.DataFrame({"t": [1, 2]}), how="cross")
    for new, by in ((FEW, ["north", "side"]), (FEW, ["t", "north", "side"]), (timed, ("side", "t", "north"))):
        found = fit.predict_average(new, by)
        assert found["mean"].size == 8
        assert found.sel(north=True, side="west", t=2)["sd"].item() == pytest.approx(expected["sd"].item())
    assert fit.predict_average(FEW, "t")["block"].values.tolist() == [1, 2]


def test_a_grid_gives_its_weights_and_blocks_by_dimension():
    fit, cells = fitted(), CELLS[(CELLS.x < 0.2) & CELLS.y.between(0.4, 0.6)]
    cube, expected = (
        cells.set_index(["y", "x"]).to_xarray(),
        fit.predict_average(cells, "north", weights="area"),
    )
    for weights in ("area", cube["area"].T, cube["area"].isel(y=0, drop=True), cube["area"].values):
        xr.testing.assert_allclose(fit.predict_average(cube, "north", weights=weights), expected)


def test_cells_of_longitude_and_latitude_weigh_their_areas():
    stations, names = pd.DataFrame({"lon": 40 * SITES.x, "lat": 30 + 50 * SITES.y}), ["lon", "lat"]
    stations["z"] = stations.lat + TABLE.z[:30]
    fit = bk.Model("z ~ lat", stations, coords=names, crs="EPSG:4326").fit()
    cells = bk.grid(polygon=[(0, 30), (40, 30), (40, 80), (0, 80)], coords=names, spacing=5, crs="EPSG:4326")
    expected = np.average(fit.predict(cells)["mean"], weights=np.cos(np.radians(cells.lat)))
    area = 6371**2 * np.radians(40) * (np.sin(np.radians(80)) - 0.5)
    cube = cells.set_index(names).to_xarray()
    lon, lat = (x.values for x in xr.broadcast(cube.lon, cube.lat))
    sheared = xr.Dataset(coords={"lon": (("i", "j"), lon + lat / 1e4), "lat": (("i", "j"), lat)})
    for new in (cells, cube, sheared):
        assert fit.predict_average(new)["mean"].item() == pytest.approx(expected, 1e-4)
        assert fit.predict_average(new, total=True)["mean"].item() == pytest.approx(expected * area, 1e-3)
    for new, weights in ((stations, None), (cells, 1)):
        plain = fit.predict(new)["mean"].mean().item()
        assert fit.predict_average(new, weights=weights)["mean"].item() == pytest.approx(plain)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": FEW.area.mask(FEW.index == 3, -1)}, "hold -1 in row 3"),
        ({"weights": FEW.area.mask(FEW.index == 3)}, "hold nan in row 3"),
        ({"weights": [1, 2]}, "a value for each of the 44 new rows"),
        ({"weights": "aera"}, "area"),
        ({"weights": "side"}, "'side' must hold numbers"),
        ({"weights": 0}, "no usable point"),
        ({"by": ["side", "nort"]}, "north"),
        ({"total": "yes"}, "True or False"),
        ({"target": "measured"}, "observed"),
    ],
)
def test_bad_weights_and_blocks_are_refused(options, message):
    with pytest.raises(bk.InputError, match=message):
        fitted().predict_average(FEW, **options)


def test_a_hurdle_is_averaged_on_the_scale_of_its_link():
    fit, cells = fitted("catch ~ (1|g)", family="hurdle_gamma"), FEW.assign(t=1)
    found = fit.predict_average(cells, scale="link", random_seed=0)
    drawn = fit.simulate(cells, 4000, scale="link", random_seed=1).mean("point")
    assert found["mean"].item() == pytest.approx(fit.predict(cells, scale="link")["mean"].mean().item())
    assert found["sd"].item() == pytest.approx(drawn.std().item(), rel=0.1)


def test_a_series_of_weights_or_labels_is_matched_by_its_index():
    fit, cells = fitted(), FEW.sort_values("x", ascending=False)
    found = fit.predict_average(cells, by=FEW.side, weights=FEW.area, total=True)
    xr.testing.assert_allclose(found, fit.predict_average(cells, by="side", weights="area", total=True))


def test_a_hurdle_holds_the_smooth_of_its_amounts_where_all_values_are_zero():
    u = np.linspace(0, 1, 60)
    data = TABLE.assign(u=u, catch=TABLE.catch * (u < 0.4))
    priors = {"catch:s(u)_variance": 30}
    fit = bk.Model("catch ~ s(u)", data, coords=XY, family="hurdle_gamma", priors=priors).fit()
    found = fit.predict_average(data, total=True, random_seed=0)
    assert found["lower"] < min(found["mean"], data.catch.sum())
    assert found["upper"] > max(found["mean"], data.catch.sum())


def test_a_vast_mean_is_warned_of_and_leaves_the_interval_of_a_total_whole():
    u = np.linspace(0, 1, 60)
    data = TABLE.assign(u=u, catch=TABLE.catch * (u < 0.4))
    fit = bk.Model("catch ~ u + I(u**2)", data, coords=XY, family="hurdle_gamma").fit()
    with pytest.warns(bk.KrigingWarning, match="far above its interval"):
        fit.predict(data)
    with pytest.warns(bk.KrigingWarning, match="far above its interval"):
        found = fit.predict_average(data, total=True, random_seed=0)
    drawn = fit.simulate(data, 4000, random_seed=1).sum("point")
    assert found["mean"].item() > 1e20
    assert found["lower"].item() == pytest.approx(drawn.quantile(0.025).item(), rel=0.15)


def test_a_few_heavy_tails_do_not_narrow_the_interval_of_a_large_block(monkeypatch):
    fit = fitted("catch ~ (0 + x|g)", family="tweedie", priors={"x|g_variance": 25.0})
    cells = CELLS.assign(t=1, g=["new"] + ["a"] * (len(CELLS) - 1))
    cells.loc[0, "x"] = 1.0
    whole = fit.predict_average(cells, weights=np.r_[1e-4, np.ones(len(cells) - 1)], random_seed=0)
    monkeypatch.setattr(block_kriging, "_WHOLE", 800)
    found = fit.predict_average(cells, weights=np.r_[1e-4, np.ones(len(cells) - 1)], random_seed=0)
    for end in ("lower", "upper"):
        assert found[end].item() == pytest.approx(whole[end].item(), rel=0.1)
