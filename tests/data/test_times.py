"""Calendars, periods and time zones mean the same in fitting, predicting, saving and writing."""

import warnings

import cftime
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import bayeskrig as bk

SITES = pd.DataFrame({"x": np.tile([0.0, 1, 2], 3), "y": np.repeat([0.0, 1, 2], 3)})
HOURS = pd.date_range("2021-06-01", periods=4, freq="h", tz="Europe/Berlin")
DAYS = pd.date_range("2021-02-27", periods=4)


def model_days(calendar):
    return cftime.num2date(np.arange(4), "days since 2001-02-27", calendar)


def panel(times):
    """The value at the k-th time is about k."""
    rng = np.random.default_rng(0)
    return pd.concat([SITES.assign(t=t, z=k + rng.normal(0, 0.01, 9)) for k, t in enumerate(times)])


def fitted(data, **kernel):
    field = bk.Exponential(1, 50, **kernel)
    return bk.Model("z ~ 1", data, coords=("x", "y"), time="t", field=field, noise=bk.Noise(1e-4)).fit()


def which(fit, new):
    return np.round(fit.predict(new)["mean"].values).tolist()


@pytest.mark.parametrize(
    ("calendar", "units", "numbers", "expected"),
    [
        ("noleap", "days since 2000-01-01", [59, 365], ["2000-03-01", "2001-01-01"]),
        ("365_day", "common_years since 2000-01-01", [1, 2], ["2001-01-01", "2002-01-01"]),
        ("all_leap", "d since 2001-01-01", [59, 366], ["2001-02-29", "2002-01-01"]),
        ("360_day", "days since 2000-01-01", [59, 360], ["2000-02-30", "2001-01-01"]),
        ("360_DAY", "months since 2000-01-01", [1, 1.5], ["2000-02-01", "2000-02-16"]),
        ("julian", "days since 1900-01-01", [59, 60], ["1900-02-29", "1900-03-01"]),
        ("standard", "hours since 1-1-1 00:00:0.0", [17522904, 17522928], ["2000-01-01", "2000-01-02"]),
        ("standard", "days since 1582-10-01", [3, 4], ["1582-10-04", "1582-10-15"]),
        ("gregorian", "months since 2000-01-31", [1, 14], ["2000-02-29", "2001-03-31"]),
        ("standard", "months since 1960-01-01", [3.5, 5.5], ["1960-04-16", "1960-06-16"]),
        ("standard", "years since 2000", np.float32([1 / 12, 3]), ["2000-02-01", "2003-01-01"]),
        ("standard", "weeks since 2000-01-01", [1, 2], ["2000-01-08", "2000-01-15"]),
        ("standard", "hours since 2000-01-01 00:00 +06:00", [0, 6], ["1999-12-31", "2000-01-01"]),
        ("proleptic_gregorian", "days since 2500-01-01", [0, 59], ["2500-01-01", "2500-03-01"]),
        ("standard", "days since 0000-01-01", [14, 45], ["0000-01-15", "0000-02-15"]),
        ("utc", "sec since 2000-01-01", [0, 86400], ["2000-01-01", "2000-01-02"]),
    ],
)
def test_cf_times_are_read(calendar, units, numbers, expected, tmp_path):
    time = ("time", numbers, {"units": units, "calendar": calendar})
    xr.Dataset({"z": (("time", "site"), np.ones((2, 1)))}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    assert [str(time)[:10] for time in bk.read_table(tmp_path / "a.nc").time] == expected


TIMES = {
    "date": DAYS.date,
    "day": DAYS.to_period("D"),
    "month": pd.period_range("2021-01", periods=4, freq="M"),
    "quarter": pd.period_range("2021-01", periods=4, freq="Q"),
    "UTC": DAYS.tz_localize("UTC"),
    "Berlin": HOURS,
    "the hour that comes twice": pd.date_range("2021-10-31 01:00", periods=4, freq="h", tz="Europe/Berlin"),
    "offset as text": [time.isoformat() for time in HOURS],
    "noleap": model_days("noleap"),
    "360_day": model_days("360_day"),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_mean_the_same_in_a_saved_fit_and_in_every_format(kind, tmp_path):
    data = panel(TIMES[kind])
    fitted(data, dynamics="ar1", autocorrelation=0.1).save(tmp_path / "fit.nc")
    fit, expected = bk.load(tmp_path / "fit.nc"), np.repeat(range(4), 9).tolist()
    assert which(fit, data) == which(fit.condition(data), data) == expected
    grid = xr.Dataset(coords={"y": [0.0, 1, 2], "x": [0.0, 1, 2]})
    every = fit.predict(grid)
    assert np.ravel(which(fit, every)).tolist() == [0, 1, 2, 3] * 9
    assert np.ravel(which(fit, every.chunk(t=2))).tolist() == [0, 1, 2, 3] * 9
    for result in (fit.predict(data), every):
        for suffix in ("csv", "nc", "gpkg"):
            bk.write_predictions(result, tmp_path / f"a.{suffix}")
            table = bk.read_table(tmp_path / f"a.{suffix}")
            assert which(fit, table) == table["mean"].round().tolist()
        bk.write_predictions(result, tmp_path / "a.tif")
        with rasterio.open(tmp_path / "a.tif") as raster:
            means = [k for k, name in enumerate(raster.descriptions) if name.startswith("mean")]
            assert raster.read()[means, 0, 0].round().tolist() == [0, 1, 2, 3]


def test_dynamics_count_the_days_of_the_calendar():
    def likelihood(times):
        return fitted(panel(times), dynamics="ar1", autocorrelation=0.7).log_likelihood

    steps = np.array([0, 1, 2, 5])
    for calendar in ("noleap", "360_day", "all_leap", "julian"):
        days = cftime.num2date(steps, "days since 2000-02-27", calendar)
        months = [cftime.datetime(2000, 1 + step, 15, calendar=calendar) for step in steps]
        assert [likelihood(days), likelihood(months)] == pytest.approx([likelihood(steps)] * 2)


def test_a_day_is_matched_across_calendars_if_both_have_it():
    fit = fitted(panel(model_days("360_day")))
    for time in ("2001-02-28", pd.Timestamp("2001-02-28"), cftime.DatetimeNoLeap(2001, 2, 28)):
        assert which(fit, SITES[:1].assign(t=time)) == [1]
    assert which(fit, SITES[:1].assign(t="2001-02-30")) == [3]
    assert float(fit.predict(SITES)["mean"].sel(t="2001-02-30").mean()) == pytest.approx(3, abs=0.1)
    with pytest.raises(bk.InputError, match="360_day"):
        fit.predict(SITES.assign(t="2001-03-31"))
    with pytest.raises(bk.InputError, match="calendar"):
        fitted(panel(DAYS)).predict(SITES.assign(t=cftime.Datetime360Day(2021, 2, 30)))


def test_a_time_without_a_zone_is_read_in_that_of_the_training_times(tmp_path):
    data = panel(HOURS)
    data.to_csv(tmp_path / "a.csv", index=False)
    data.to_parquet(tmp_path / "a.parquet")
    cube = data.set_index(["t", "y", "x"]).to_xarray()
    for source in (data, tmp_path / "a.csv", bk.read_table(tmp_path / "a.csv"), tmp_path / "a.parquet", cube):
        fitted(source).save(tmp_path / "fit.nc")
        fit = bk.load(tmp_path / "fit.nc")
        for time in ("2021-06-01 02:00", pd.Timestamp("2021-06-01 02:00")):
            with pytest.warns(bk.KrigingWarning, match="without a zone"):
                assert which(fit, SITES[:1].assign(t=time)) == [2]
        assert which(fit, SITES[:1].assign(t="2021-06-01 00:00Z")) == [2]
        assert float(fit.predict(SITES)["mean"].sel(t="2021-06-01 02:00").mean()) == pytest.approx(2, abs=0.1)
    with pytest.raises(bk.InputError, match="skip or show twice"):
        fit.predict(SITES.assign(t="2021-10-31 02:30"))
    # CF's times are UTC.
    SITES.assign(t=pd.Timestamp("2021-06-01 00:00")).to_xarray().to_netcdf(tmp_path / "a.nc")
    assert which(fit, tmp_path / "a.nc") == [2] * 9


def test_doubtful_mixtures_of_zones_draw_a_warning(tmp_path):
    with pytest.warns(bk.KrigingWarning, match="fitted times have none"):
        assert which(fitted(panel(HOURS.tz_convert(None))), SITES[:1].assign(t=HOURS[1])) == [1]
    mixed = panel(["2021-06-01 00:00+02:00", "2021-06-01 01:00", "2021-06-01 02:00"])
    mixed.to_csv(tmp_path / "a.csv", index=False)
    for data in (mixed, tmp_path / "a.csv"):
        with pytest.warns(bk.KrigingWarning, match="without a zone|taken as UTC"):
            fitted(data)


@pytest.mark.parametrize("kind", ["Berlin", "360_day"])
def test_a_posterior_with_a_score_for_each_time_is_saved_and_reported(kind, tmp_path):
    warnings.simplefilter("ignore", bk.KrigingWarning)
    data = panel(TIMES[kind])
    model = bk.Model("z ~ 1", gpd.GeoDataFrame(data), coords=("x", "y"), time="t", field=bk.EOF(1, 1.0))
    posterior = model.sample(20, tune=20, chains=1, progressbar=False, random_seed=0)
    posterior.save(tmp_path / "fit.nc")
    loaded = bk.load(tmp_path / "fit.nc")
    assert list(loaded.scores().indexes["t"]) == list(TIMES[kind])
    xr.testing.assert_allclose(loaded.predict(SITES), posterior.predict(SITES))
    assert loaded.predict_average(SITES).sizes == {"block": 1, "t": 4}
    loaded.point.report(tmp_path / "page.html")
