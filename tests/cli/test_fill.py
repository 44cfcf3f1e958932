"""`bayeskrig fill` on station records as people save them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeskrig as bk
from bayeskrig.cli import main

RECORD = bk.datasets.us_daily().query("time < '1993-01-13'")
RECORD = RECORD[RECORD.site.isin(RECORD.site.unique()[:6])].reset_index(drop=True)
RECORD = RECORD.assign(
    site="St " + RECORD.site.astype(str), tmax=RECORD.tmax.mask(RECORD.index % 7 == 3) + 0.5
)
WIDE = RECORD.pivot(index="time", columns="site", values="tmax")
SITES = RECORD.groupby("site")[["lon", "lat"]].first()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def filled(content, *options):
    Path("in.csv").write_text(content, encoding="utf-8")
    assert main(["fill", "in.csv", *options]) == 0
    return pd.read_csv("in-filled.csv")


def test_options_settle_what_a_record_leaves_open(capsys):
    expected = filled(RECORD.to_csv(index=False))
    typed = RECORD.to_csv(index=False, na_rep="-9999", date_format="%d/%m/%Y")
    pd.testing.assert_frame_equal(filled(typed, "--missing", "-9999", "--dayfirst"), expected)
    assert main(["fill", "in.csv"]) == 2
    assert "dayfirst" in capsys.readouterr().err


def test_columns_that_are_empty_or_not_used_do_not_matter():
    expected = filled(RECORD.to_csv(index=False))
    pd.testing.assert_frame_equal(filled(RECORD.assign(remarks=np.nan).to_csv(index=False)), expected)
    dirty = RECORD.assign(wind=np.where(RECORD.index == 5, "about 3.5", "3.5")).to_csv(index=False)
    pd.testing.assert_frame_equal(filled(dirty, "--value", "tmax"), expected)


def test_headers_find_their_stations_in_any_case_and_times_keep_their_zone():
    SITES.to_csv("sites.csv")
    expected = filled(WIDE.to_csv(), "--sites", "sites.csv")
    found = filled(WIDE.rename(columns=str.upper).tz_localize("+02:00").to_csv(), "--sites", "sites.csv")
    assert list(found) == ["time", *WIDE.columns.str.upper()]
    assert found.time[0] == "1993-01-01 00:00:00+02:00"
    np.testing.assert_allclose(found.iloc[:, 1:], expected.iloc[:, 1:])


def test_an_elevation_is_not_taken_for_a_value_in_whole_numbers(capsys):
    RECORD.dropna().astype({"tmax": int}).eval("elevation = 9.5 * lat").to_csv("in.csv", index=False)
    assert main(["fill", "in.csv"]) == 2
    assert "name the value with --value" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("record", "sites", "message"),
    [
        (
            RECORD.assign(lon=RECORD.lon.mask(RECORD.index == 0)),
            None,
            "'lon' is missing or infinite in row 2,",
        ),
        (WIDE.add(np.where(WIDE.index.day == 5, np.inf, 0), axis=0), SITES, "is infinite in row 6."),
        (
            WIDE,
            SITES.mask(SITES.lon.iloc[1] == SITES),
            "sites.csv: column 'lon' is missing or infinite in row 3,",
        ),
        (WIDE, SITES.iloc[[0, 0, 2, 3, 4, 5]].set_axis(SITES.index), "share their coordinates"),
        (WIDE, pd.concat([SITES, SITES[:1] + 1]), f"the station {SITES.index[0]!r} has several rows"),
    ],
)
def test_a_fault_is_named_by_its_row_in_the_file_or_its_station(record, sites, message, capsys):
    record.to_csv("in.csv", index=sites is not None)
    if sites is not None:
        sites.to_csv("sites.csv")
    assert main(["fill", "in.csv", *(["--sites", "sites.csv"] * (sites is not None))]) == 2
    assert message in capsys.readouterr().err


def test_unreadable_coordinates_are_found_in_the_table_of_stations(capsys):
    SITES.assign(lat=["51d56'N"] * 6).to_csv("sites.csv")
    WIDE.to_csv("in.csv")
    assert main(["fill", "in.csv", "--sites", "sites.csv"]) == 2
    assert "sites.csv: column 'lat' must hold numbers" in capsys.readouterr().err


def test_a_cubes_coordinates_are_not_taken_for_its_value():
    cube = bk.datasets.pacific()["temperature"].isel(time=slice(8), lat=slice(12, 16), lon=slice(40, 44))
    cube = cube.expand_dims(depth=[0.5], axis=1).assign_coords(height=1.5).drop_encoding()
    cube.to_netcdf("in.cdf")
    assert main(["fill", "in.cdf"]) == 0
    with xr.open_dataset("in-filled.nc") as found:
        xr.testing.assert_allclose(found["mean"], cube.drop_vars("height"))
