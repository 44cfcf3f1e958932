"""A file as people save it gives the clean file's table, or a message that names the cell."""

import bz2
import gzip
import lzma
import re
import warnings
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from bayeskrig import InputError, KrigingWarning, read_table

CLEAN = """station,lon,elevation,date,rain,site name
028468,-109.1,1580,1993-11-01,1.125,Cañon City
050109,-103.15,1385,1993-12-15,,Akron
05J03S,-105.85,2298,1994-01-31,0.5,Alamosa
"""
EXPECTED = pd.DataFrame(
    {
        "station": ["028468", "050109", "05J03S"],
        "lon": [-109.1, -103.15, -105.85],
        "elevation": [1580, 1385, 2298],
        "date": pd.to_datetime(["1993-11-01", "1993-12-15", "1994-01-31"]),
        "rain": [1.125, np.nan, 0.5],
        "site name": ["Cañon City", "Akron", "Alamosa"],
    }
)
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


def with_dates(form):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda date: pd.Timestamp(date[0]).strftime(form), CLEAN)


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return read


SAME = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("ñ", "n\u0303"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CONTINENTAL,
    "declared separator": "sep=;\n" + CONTINENTAL,
    "titles with commas": "Rain, by month\nColorado, 1993\n\n" + CONTINENTAL,
    "export details": "Exported,2024\nRows,3\n,,,,,\n" + CLEAN,
    "group names": ",place,,,weather,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "empty first column": re.sub(r"(?m)^(?=.)", ",", CLEAN),
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("Akron", '"Akron" '),
    "typographic minus": CLEAN.replace("-10", "−10"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ["NA", "n/a", "#N/A", "NULL", "-", ".", "None"]},
    **{form: with_dates(form) for form in ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d %H:%M"]},
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_spelling_does_not_change_the_table(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "row 2.*cp1252.*Cañon"),
        (CONTINENTAL.replace(";1580", ";1.580"), "'elevation' holds '1.580' in row 2.*thousands"),
        (CLEAN + "Total,,5263,,1.625,\n", r"row 5 \('Total'\)"),
        (CLEAN.replace("name\n", "name\n,°E,[m],UTC,mm/day,\n"), "row 2 .*row of units"),
        (CLEAN.replace("name\n", "name\n,deg,m,,mm,\n,Smp,Smp,,Tot,\n"), "row of units"),
        (CLEAN + "Source: NCDC\n", "row 5"),
        (with_dates("%d/%m/%y"), "'date' has two-digit years.*row 2.*1993-11-01"),
    ],
)
def test_a_guess_is_announced(read, content, message):
    with pytest.warns(KrigingWarning, match=message):
        pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n" + CLEAN.replace("0.5", "<0.5"), "'rain' holds '<0.5' in row 6"),
        (CLEAN.replace("1385", "about 1385"), "'elevation' holds 'about 1385' in row 3"),
        ("x,z\n1,bdl\n2,bdl\n3,bdl\n4,1.2\n5,3.3\n", "'z' holds 'bdl' in row 2.*bk.read_table"),
        ("x,z\n1,3 m\n2,4 m\n", "'z' holds '3 m' in row 2"),
        ("x,z\n1,m\n1,3\n2,4\n", "'z' holds 'm' in row 2.*holds units"),
        ("x,z\nn.d.,bdl\n1,3\n2,4\n", "'x' holds 'n.d.' in row 2.*needs its limit"),
        ("a,1.5,3,2\nb,2.5,1,4\nc,0.5,6,1\n", "row 1 holds numbers, not column names"),
        (CLEAN.replace("1993-12-15", "winter"), "'date' holds 'winter' in row 3"),
        (CLEAN.replace("1993-12-15", "1993-15-12"), "'date' holds '1993-15-12' in row 3"),
        ("t,z\n01/02/2024,1\n01/03/2024,2\n", "'t' holds '01/02/2024' in row 2.*dayfirst"),
        ("t,z\n13/02/2024,1\n02/14/2024,2\n", "'t' holds '02/14/2024' in row 3"),
        ("x;z\n1;1,234\n2;2,500\n", "'z' holds '1,234' in row 2.*decimal="),
        ("x;z\n1;1,5\n2;2,5\n3;3.5\n", "'z' holds '3.5' in row 4"),
        (CLEAN.replace("-103.15", "-103,15"), "row 3 has 7 cells"),
        (CLEAN.replace("Akron", '"Akron'), "row 3 has a stray quotation mark"),
        (CLEAN.replace("elevation", "lon"), "2 columns are named 'lon'"),
        (CLEAN.partition("\n")[2], "row 1 holds numbers, not column names"),
        (CLEAN.partition("\n")[0], "no data below the header"),
        ("", "empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "cut short"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "not a text table"),
        (bz2.compress(CLEAN.encode()), "not a text table"),
        (lzma.compress(b"RDX2\nX\n\0\0\0\2"), "not a text table"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\2\2", mtime=0), "not a text table"),
        (gzip.compress(b"CDF\1\0\0\0A", mtime=0), "not a text table"),
    ],
)
def test_an_ambiguous_or_broken_file_names_the_place(read, content, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        read(content)


def test_keywords_settle_what_the_file_leaves_open(read):
    content = "t;z;site;town\n01/02/2024;1,234;7;Łódź\n01/03/2024;n.d.;8;Płock\n".encode("cp1250")
    options = {"encoding": "cp1250", "missing": ["n.d."], "text": ["site"]}
    first = read(content, decimal=",", dayfirst=True, **options).iloc[0]
    assert first.tolist() == [pd.Timestamp("2024-02-01"), 1.234, "7", "Łódź"]
    first = read(content, decimal=".", dayfirst=False, **options).iloc[0]
    assert first.tolist() == [pd.Timestamp("2024-01-02"), 1234, "7", "Łódź"]


def test_a_likely_sentinel_is_reported_and_can_be_declared(read):
    content = CLEAN.replace(",,", ",-9999.0,")
    with pytest.warns(KrigingWarning, match=r"'rain' holds -9999 in row 3.*missing=\[-9999\]"):
        assert read(content).rain[1] == -9999
    pd.testing.assert_frame_equal(read(content, missing=[-9999]), EXPECTED)
    assert read("x,z\n1,500\n2,999\n3,1400\n").z[1] == 999


def test_words_for_nothing_stay_levels_of_a_factor(read):
    assert read("z,cover\n1,None\n2,Grass\n").cover.tolist() == ["None", "Grass"]


def test_codes_among_whole_numbers_and_short_rows_are_reported(read):
    with pytest.warns(KrigingWarning, match="'id' holds '12B' in row 4"):
        assert read("id,z\n10,1\n11,2\n12B,3\n").id.tolist() == ["10", "11", "12B"]
    with pytest.warns(KrigingWarning, match="row 4 has 2 cells"):
        assert np.isnan(read("x,y,z\n1,2,3\n4,5,6\n7,8").z[2])


def test_spaces_separate_when_nothing_else_does(read):
    assert read("# x y\n 1.5  2\n-3.0  4\n").to_dict("list") == {"x": [1.5, -3.0], "y": [2, 4]}


def test_a_month_is_its_first_day(read):
    with pytest.warns(KrigingWarning, match="two-digit"):
        months = read("t,z\nJan-05,1\n1993-2,2\nMarch 1993,3\n4/1993,4\n").t
    assert months.astype(str).tolist() == ["2005-01-01", "1993-02-01", "1993-03-01", "1993-04-01"]


def test_times_with_a_zone_are_given_in_utc(read):
    assert read("t,z\n2024-01-31T01:30:00+02:00,1\n").t[0] == pd.Timestamp("2024-01-30 23:30")


@pytest.mark.filterwarnings("ignore:.*far from its other values")
@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
)
def test_numbers_come_back_to_the_last_bit(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("numbers") / "data.csv"
    table = pd.DataFrame({"x": 0.5, "z": values})
    table.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    pd.testing.assert_frame_equal(read_table(path), table, check_exact=True)


def test_a_workbook_with_a_title_padded_codes_and_numbers_typed_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    book.active.append(["Read me"])
    page = book.create_sheet("Rain")
    for row in [["Rain in Colorado"], [], list(EXPECTED)]:
        page.append(row)
    page.append([28468, -109.1, 1580, datetime(1993, 11, 1), 1.125, "Cañon City"])
    page.append(["050109", "-103.15", 1385, "15/12/1993", None, "Akron"])
    page.append(["05J03S", -105.85, 2298, datetime(1994, 1, 31), 0.5, "Alamosa"])
    page["A4"].number_format = "000000"
    book.save(path := tmp_path / "rain.XLSX")
    pd.testing.assert_frame_equal(read_table(path), EXPECTED)
    book.copy_worksheet(page)["E4"] = 7
    book.save(path)
    with pytest.warns(KrigingWarning, match="Choose one with sheet="):
        assert read_table(path).rain[0] == 1.125
    assert read_table(path, sheet="Rain Copy").rain[0] == 7
    page["E5"] = "=E4*2"
    book.save(path)
    with pytest.raises(InputError, match="E5 holds a formula that was never calculated"):
        read_table(path, sheet="Rain")


def test_parquet_keeps_types_and_a_named_index(tmp_path):
    EXPECTED.set_index("station").to_parquet(tmp_path / "rain.parquet")
    pd.testing.assert_frame_equal(read_table(tmp_path / "rain.parquet"), EXPECTED)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_sites_by_times_netcdf_becomes_one_row_for_each_site_and_time(tmp_path, engine):
    times = pd.to_datetime(["2020-01-01", "2020-02-01"])
    dataset = xr.Dataset(
        {"rain": (("site", "time"), [[1.0, 2.0], [3.0, np.nan]]), "ends": (("time", "side"), np.eye(2))},
        {"site": ["007", "008"], "lon": ("site", [10.0, 11.0]), "time": ("time", times, {"bounds": "ends"})},
        {"crs": "EPSG:4326"},
    )
    dataset.time.encoding["units"] = "days since 2020-01-01"
    dataset.to_netcdf(tmp_path / "rain.nc", engine=engine, encoding={"rain": {"_FillValue": -9999.0}})
    table = read_table(tmp_path / "rain.nc").sort_values(["site", "time"])
    assert table.site.tolist() == ["007", "007", "008", "008"]
    assert table.time.tolist() == [*times, *times]
    np.testing.assert_array_equal(table[["lon", "rain"]], [[10, 1], [10, 2], [11, 3], [11, np.nan]])
    assert table.attrs["crs"] == "EPSG:4326"


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".shp"])
def test_gis_files_keep_their_points_and_crs(tmp_path, suffix):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy([181072, 181025], [333611, 333558], crs=28992)
    geopandas.GeoDataFrame({"zinc": [1022, 1141]}, geometry=points).to_file(tmp_path / f"meuse{suffix}")
    table = read_table(tmp_path / f"meuse{suffix}")
    assert table.crs.to_epsg() == 28992
    assert (table.geometry.x.tolist(), table.zinc.tolist()) == ([181072, 181025], [1022, 1141])


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".nc", ".gpkg"])
def test_a_file_that_is_not_what_its_name_says_is_refused(read, suffix):
    with pytest.raises(InputError, match=f"data{suffix}: "):
        read("not a table", name=f"data{suffix}")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"no file .*absent\.csv"):
        read_table(tmp_path / "absent.csv")


def test_a_row_of_dashes_for_units_is_no_observation(tmp_path):
    (tmp_path / "a.csv").write_text("name,x,z\n,-,-\na,1,2\nb,3,-\n")
    table = read_table(tmp_path / "a.csv")
    assert (table.x.tolist(), table.z.isna().tolist()) == ([1, 3], [False, True])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.text("aZ éñßÆø€‰°µ³’–", min_size=1, max_size=8).filter(str.strip), min_size=3, max_size=8),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
)
def test_text_comes_back_in_each_usual_encoding(tmp_path_factory, words, encoding):
    table = pd.DataFrame({"x": np.arange(len(words)) + 0.25, "y": 1000, "name": [f"k{w}k" for w in words]})
    table.to_csv(path := tmp_path_factory.mktemp("text") / "data.csv", index=False, encoding=encoding)
    with warnings.catch_warnings(action="ignore" if encoding == "cp1252" else "error"):
        pd.testing.assert_frame_equal(read_table(path), table)


@pytest.mark.parametrize(("word", "encoding"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京", "cp932")])
def test_another_code_page_is_never_misread_in_silence(read, word, encoding):
    with pytest.raises((KrigingWarning, InputError), match="encoding="):
        read(CLEAN.replace("Cañon City", word).encode(encoding))


@pytest.mark.parametrize(
    "content",
    [
        "site,2011,2012\na,1.5,2\nb,3,4.5\nc,2.5,1\n",
        "date,1420,1048\n2020-01-01,1,2\n2020-01-02,3,4\n",
        "core;0,5;1,5;2,5\na;3,1;2,5;7,5\nb;3,5;8,5;1,5\n",
        "Rain\n,2011,2012,2013\na,7,2,5\nb,3,9,4\n",
    ],
)
def test_numbers_may_name_the_columns_of_a_wide_table(read, content):
    header, *body = content.removeprefix("Rain\n").splitlines()
    table = read(content)
    assert list(table)[1:] == header.split(";" if ";" in header else ",")[1:]
    assert len(table) == len(body)


@pytest.mark.parametrize("day", ["2023-12-31 ", "2023-12-31T", "31.12.2023 ", "12/31/2023 ", "31 Dec 2023 "])
def test_hour_24_is_the_next_midnight(read, day):
    found = read(f"t,z\n{day}23:00,1\n{day}24:00,2\n{day}24:00:00+01:00,3\n".replace(":00,", ":00Z,", 2)).t
    assert found.astype(str).tolist() == ["2023-12-31 23:00:00", "2024-01-01 00:00:00", "2023-12-31 23:00:00"]
    with pytest.raises(InputError, match="24:30"):
        read(f"t,z\n{day}23:00,1\n{day}24:30,2\n")


def test_gslib_lists_its_columns_above_them(read):
    table = read("Two wells\n3\nX east\nY\nPorosity\n 1.0  2.0\t0.25\n3.0 4.0 0.5E-1\n", "wells.dat")
    assert table.to_dict("list") == {"X east": [1, 3], "Y": [2, 4], "Porosity": [0.25, 0.05]}


@pytest.mark.parametrize("name", ["height.asc", "height.txt"])
@pytest.mark.parametrize("corner", ["xllcorner 100\nyllcorner 200", "XLLCENTER 105\nYLLCENTER 205"])
def test_an_esri_ascii_grid_is_a_raster_and_a_table_under_its_extension_is_not(read, name, corner):
    pytest.importorskip("rasterio")
    table = read(f"ncols 2\nnrows 2\n{corner}\ncellsize 10\nNODATA_value -9999\n0.1 2\n-9999 4\n", name)
    expected = [[105, 215, 0.1], [115, 215, 2], [105, 205, np.nan], [115, 205, 4]]
    np.testing.assert_array_equal(table[["x", "y", "height"]], expected)
    pd.testing.assert_frame_equal(read(CLEAN, name), EXPECTED)
