"""`fit.fill()`, its plot, and `bayeskrig fill`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeskrig as bk
from bayeskrig.cli import main
from bayeskrig.data.times import with_absent_steps
from tests.records import PLACE, record

FIELD = bk.SpaceTime(bk.Exponential())


@pytest.fixture(scope="module")
def data():
    table = record().assign(z=lambda x: (x["z"] - 0.5 * x["w"] + 3) ** 2, height=lambda x: x["x"] ** 2)
    table = table.assign(
        site="S" + table["site"].astype(str),
        time=pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"], "D"),
    )
    return table.dropna().query("time != '2020-01-10'").drop(columns=["w", "h", "truth"])


@pytest.fixture(scope="module")
def fit(data):
    return bk.Model("sqrt(z) ~ height", data, field=FIELD, **PLACE).fit()


@pytest.fixture(scope="module")
def cube():
    """Descending latitudes, some land, a cell seen once, a constant cell, and a wholly clouded image."""
    rng, lat, lon = np.random.default_rng(0), np.arange(8.0, 0, -1), np.arange(176.0, 186)
    amplitudes = np.cumsum(rng.standard_normal((3, 36)), axis=1)[:, :, None, None] / 3
    values = 15 + amplitudes[0] + amplitudes[1] * np.sin(lon / 2) + amplitudes[2] * np.cos(lat / 2)[:, None]
    values = values + 0.1 * rng.standard_normal(values.shape)
    values[:, 7, 9] = 15
    truth = values.copy()
    values[(rng.random(values.shape) < 0.25)] = values[:, :2, 0] = values[20] = values[1:, 4, 4] = np.nan
    values[0, 4, 4] = truth[0, 4, 4]
    coords = {"time": pd.date_range("2000", periods=36, freq="MS"), "lat": lat, "lon": lon}
    return xr.Dataset(
        {"sst": (tuple(coords), values, {"units": "degC"}), "truth": (tuple(coords), truth)}, coords
    )


@pytest.fixture(scope="module")
def gridded(cube):
    return bk.Model("sst ~ 1", cube, coords=("lon", "lat"), crs=4326, time="time", field=FIELD).fit()


def test_a_table_comes_back_as_times_by_sites(data, fit):
    filled = fit.fill(prob=0.8)
    assert filled["mean"].sizes == {"time": 40, "site": 8}
    long = filled.to_dataframe().reset_index().merge(data[["site", "time", "z"]], "left")
    assert long["observed"].equals(long["z"].notna())
    measured, gaps = long[long["observed"]], long[~long["observed"]]
    assert all(measured[name].equals(measured["z"]) for name in ("mean", "median", "lower", "upper"))
    assert not measured["sd"].any()
    expected = fit.predict(gaps.assign(height=gaps["x"] ** 2), target="observed", scale="data", prob=0.8)
    for name in ("mean", "median", "sd", "lower", "upper"):
        np.testing.assert_allclose(gaps[name], expected[name])


def test_where_chooses_the_sites(data, fit):
    filled = fit.fill(fit.fill()["site"] == "S1")["mean"]
    assert filled.sel(site="S1").notnull().all()
    assert filled.sel(site="S2").count() == (data["site"] == "S2").sum()
    with pytest.raises(bk.InputError, match="True or False for each site"):
        fit.fill([1, 2])


def test_a_grid_comes_back_as_that_grid(cube, gridded):
    filled = gridded.fill()
    xr.testing.assert_equal(filled["observed"], cube["sst"].notnull())
    xr.testing.assert_equal(filled["mean"].where(filled["observed"]), cube["sst"])
    assert (filled["sd"].attrs["units"], filled.attrs["crs"]) == ("degC", "EPSG:4326")
    assert filled["mean"].isnull().sum() == 2 * 36
    gaps = ~filled["observed"] & filled["mean"].notnull()
    assert np.sqrt(((filled["mean"] - cube["truth"]) ** 2).where(gaps).drop_isel(time=20).mean()) < 0.35
    assert ((filled["lower"] < cube["truth"]) & (cube["truth"] < filled["upper"])).where(gaps).mean() > 0.88
    assert filled["sd"][20].mean() > filled["sd"].where(gaps)[19].mean()
    assert gridded.fill(xr.ones_like(cube["lat"], bool))["mean"].notnull().all()


@pytest.mark.parametrize(("axis", "dim"), [(0, "time"), (1, "time"), (3, "step")])
def test_a_level_does_not_take_the_times(cube, axis, dim):
    levelled = cube["sst"][:3].assign_coords(step=("time", [4, 5, 6])).swap_dims(time=dim)
    levelled = levelled.drop_vars({"step"} - {dim}).expand_dims(level=[500], axis=axis)
    field = bk.Exponential(variance=1, range=300)
    fit = bk.Model("sst ~ 1", levelled, coords=("lon", "lat"), crs=4326, time="time", field=field).fit()
    filled = fit.fill()
    xr.testing.assert_equal(filled["observed"], levelled.notnull())
    pytest.importorskip("dask")
    xr.testing.assert_allclose(fit.condition(levelled.chunk({dim: 2})).fill(), filled)


def test_a_single_image_is_filled(cube):
    image = cube["sst"][3].drop_vars("time")
    filled = bk.Model("sst ~ 1", image, coords=("lon", "lat"), crs=4326).fit().fill(xr.ones_like(image, bool))
    assert filled["mean"].dims == ("lat", "lon")
    assert np.abs(filled["mean"] - cube["truth"][3]).mean() < 0.1


def test_a_chunked_cube_is_filled_lazily_and_as_a_whole_one_is(cube, gridded, tmp_path):
    pytest.importorskip("dask")
    longer = xr.concat([cube] * 3, "time").assign_coords(time=pd.date_range("2010", periods=108, freq="MS"))
    given = gridded.condition(longer.chunk(time=12, lat=4))
    lazy = given.fill()
    assert lazy["mean"].chunks[0] == (48, 48, 12)
    assert "_result" not in vars(given)
    found, whole = lazy.compute(scheduler="sync"), gridded.condition(longer).fill()
    xr.testing.assert_identical(found["observed"], whole["observed"])
    # The scales over time are estimated within each chunk.
    assert (np.abs(found["mean"] - whole["mean"]) / whole["sd"]).quantile(0.99) < 0.2
    assert found["mean"].count() == whole["mean"].count()
    blank = gridded.condition((longer * np.nan)[{"time": slice(3)}].chunk()).fill().compute(scheduler="sync")
    assert blank["mean"].count() == 3 * 78
    assert given.predict(cube.isel(time=[0]).assign_coords(time=longer["time"][:1]))["mean"].size == 80


@pytest.mark.parametrize(
    "whole",
    [
        pd.date_range("2020-01-31", periods=9, freq="ME"),
        pd.date_range("2021-03-24", periods=9, freq="D", tz="Europe/Berlin"),
        pd.date_range("2021-03-27 22:00", periods=9, freq="h", tz="Europe/Berlin"),
        pd.date_range("2021-01-01", periods=9, freq="10min"),
        pd.Index(range(1990, 2008, 2)),
    ],
)
def test_absent_steps_are_added(whole):
    assert with_absent_steps(whole.delete([4, 5])).tolist() == whole.tolist()


def test_the_plot_shows_the_filled_stretches(fit, gridded):
    ax, filled = bk.plot.series(fit.fill(), "S3"), fit.fill().sel(site="S3")
    np.testing.assert_array_equal(np.isnan(ax.lines[1].get_ydata()), ~filled["observed"])
    assert np.isfinite(ax.lines[0].get_ydata()[~filled["observed"]]).all()
    assert bk.plot.series(gridded.fill(), {"lon": 180.2, "lat": 3}).get_ylabel() == "sst (degC)"
    with pytest.raises(bk.InputError, match=r"no site 'T'\. Its sites are"):
        bk.plot.series(fit.fill(), "T")
    with pytest.raises(bk.InputError, match="several along"):
        bk.plot.series(fit.fill())


def test_the_command_fills_a_wide_table(data, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wide = data.pivot(index="time", columns="site", values="z")
    wide.to_csv("wide.csv")
    data.groupby("site")[["x", "y"]].first().rename_axis("name").to_csv("sites.csv")
    assert main(["fill", "wide.csv", "--sites", "sites.csv", "--transform", "sqrt"]) == 0
    assert "interpolation" in capsys.readouterr().out
    found = pd.read_csv("wide-filled.csv", index_col="time", parse_dates=True)
    assert found.shape == (40, 8)
    assert found.notna().all(axis=None)
    np.testing.assert_allclose(found.loc[wide.index].where(wide.notna().values), wide)
    assert len(pd.read_csv("wide-filled-intervals.csv")) == 320

    wide.assign(other=1.0).to_csv("wide.csv")
    assert main(["fill", "wide.csv", "--sites", "sites.csv"]) == 2
    assert "no row for the columns 'other'" in capsys.readouterr().err
    data.to_csv("long.csv", index=False)
    assert main(["fill", "long.csv"]) == 2
    assert "name the value with --value" in capsys.readouterr().err
    assert main(["fill", "long.csv", "--out", "long.csv"]) == 2


def test_the_command_fills_a_netcdf_file(cube, tmp_path):
    cube[["sst"]].to_netcdf(tmp_path / "in.nc")
    assert main(["fill", str(tmp_path / "in.nc"), "--out", str(tmp_path / "out.nc")]) == 0
    found = xr.load_dataset(tmp_path / "out.nc").reindex_like(cube)
    xr.testing.assert_allclose(found["mean"].where(found["observed"]).reset_coords(drop=True), cube["sst"])
    assert found["mean"].count() == 36 * 78
