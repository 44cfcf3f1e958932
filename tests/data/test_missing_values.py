"""Every convention for missing and packed values, in a file and in memory, and `read_table`'s keywords."""

import geopandas as gpd
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr

import bayeskrig as bk
from bayeskrig.data.io.reading import as_table

NAN, I2, F4 = np.nan, np.int16, np.float32
PACKED = {"scale_factor": 0.5, "add_offset": 10.0}
# What is stored, with which attributes, and what that means.
CONVENTIONS = {
    "fill": (I2([1, -7, 3]), {"_FillValue": I2(-7)}, [1, NAN, 3]),
    "several codes": (I2([1, -7, -8]), {"missing_value": I2([-7, -8])}, [1, NAN, NAN]),
    "both": (F4([1, -7, -8]), {"_FillValue": F4(-7), "missing_value": F4(-8)}, [1, NAN, NAN]),
    "code in double precision": (F4([1, -7.1, 3]), {"missing_value": -7.1}, [1, NAN, 3]),
    "code as text": (F4([1, -7, 3]), {"missing_value": "-7"}, [1, NAN, 3]),
    "range": (F4([0.1, -7, 3.3]), {"valid_range": F4([0.1, 3.3])}, [0.1, NAN, 3.3]),
    "least": (I2([1, -7, 3]), {"valid_min": I2(1)}, [1, NAN, 3]),
    "most": (I2([1, 4, 3]), {"valid_max": I2(3)}, [1, NAN, 3]),
    "packed": (I2([1, -7, 3]), PACKED | {"_FillValue": I2(-7)}, [10.5, NAN, 11.5]),
    "packed range": (I2([1, 4, 3]), PACKED | {"valid_range": I2([1, 3])}, [10.5, NAN, 11.5]),
    "unpacked range": (I2([1, 40, 3]), PACKED | {"valid_range": F4([10, 20])}, [10.5, NAN, 11.5]),
    "negative scale": (I2([1, 4, 3]), {"scale_factor": -2.0, "valid_max": I2(3)}, [-2, NAN, -6]),
    "unsigned": (np.int8([1, -1, -56]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, NAN, 200]),
    "unsigned range": (
        np.int8([1, -2, -56]),
        {"_Unsigned": "true", "valid_range": np.int8([0, -6])},
        [1, NAN, 200],
    ),
    "never written": (F4([1, 9.96921e36, 3]), {}, [1, NAN, 3]),
    "never written, packed": (I2([1, -32767, 3]), PACKED, [10.5, NAN, 11.5]),
}


@pytest.mark.parametrize("name", CONVENTIONS)
def test_cf_conventions(name, tmp_path):
    stored, attrs, meant = CONVENTIONS[name]
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"site": 3}
        variable = file.create_variable("z", ("site",), data=stored, fillvalue=attrs.get("_FillValue"))
        variable.attrs.update({key: value for key, value in attrs.items() if key != "_FillValue"})
    np.testing.assert_allclose(bk.read_table(tmp_path / "a.nc").z, meant, rtol=1e-6)
    raw = xr.Dataset({"z": ("site", stored, attrs)})
    if "never" not in name:
        opened = [xr.load_dataset(tmp_path / "a.nc")] if "range" in name or name == "packed" else []
        for dataset in (raw, raw.chunk(2), *opened):
            np.testing.assert_allclose(as_table(dataset).z, meant, rtol=1e-6)


def test_a_valid_range_left_from_other_units_is_ignored_with_a_warning():
    celsius = xr.Dataset({"z": ("site", [10.0, 20.0], {"valid_range": [150.0, 400.0]})})
    with pytest.warns(bk.KrigingWarning, match="outside the valid range"):
        assert as_table(celsius).z.tolist() == [10, 20]


def write_raster(path, bands, descriptions=None, mask=None, scales=None, **profile):
    count, height, width = (bands := np.asarray(bands)).shape
    place = {"transform": rasterio.Affine(100, 0, 179000, 0, -100, 331000), "crs": "EPSG:28992"} | profile
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=bands.dtype, **place) as raster:
        raster.write(bands)
        raster.descriptions, raster.scales = descriptions or (None,) * count, scales or (1,) * count
        if mask is not None:
            raster.write_mask(np.array(mask))
    return path


def test_gdal_conventions(tmp_path):
    cells = I2([[[1, -7], [3, 4]], [[-7, 2], [3, 4]]])
    path = write_raster(tmp_path / "a.tif", cells, ("a", "b"), scales=(0.5, 2), nodata=-7)
    expected = {
        "x": [179050, 179150] * 2,
        "y": [330950] * 2 + [330850] * 2,
        "a": [0.5, NAN, 1.5, 2],
        "b": [NAN, 4, 6, 8],
    }
    with pytest.warns(UserWarning, match="Scales differ"):
        opened = rioxarray.open_rasterio(path)
    with opened:
        for table in (bk.read_table(path), as_table(opened)):
            np.testing.assert_array_equal(table[list(expected)], pd.DataFrame(expected))
            assert table.attrs["crs"] == "EPSG:28992"
    masked = write_raster(tmp_path / "dem.tif", cells[:1], mask=[[True, False], [True, True]])
    np.testing.assert_array_equal(bk.read_table(masked).dem, [1, NAN, 3, 4])
    clear = write_raster(
        tmp_path / "c.tif", np.uint8([[[1, 2], [3, 4]], [[255, 0], [255, 255]]]), alpha="YES"
    )
    np.testing.assert_array_equal(bk.read_table(clear).drop(columns=["x", "y"]).squeeze(), [1, NAN, 3, 4])
    scaled = write_raster(tmp_path / "d.tif", cells[:1], scales=(0.5,))
    np.testing.assert_array_equal(bk.read_table(scaled, missing=[-7]).d, [0.5, NAN, 1.5, 2])


def test_nodata_cells_of_a_covariate_get_nan(tmp_path):
    fit = bk.Model("zinc ~ elev", bk.datasets.meuse()[::3], coords=("x", "y")).fit()
    path = write_raster(tmp_path / "elev.tif", I2([[[-32768, 70], [80, 90]]]), scales=(0.1,), nodata=-32768)
    expected = fit.predict({"x": [179150, 179050, 179150], "y": [330950, 330850, 330850], "elev": [7, 8, 9]})
    with rioxarray.open_rasterio(path) as opened:
        for new in (path, bk.read_table(path), opened.rename("elev"), opened.rename("elev").chunk(1)):
            with pytest.warns(bk.KrigingWarning, match="'elev' is missing"):
                found = fit.predict(new)["mean"].values.ravel()
            np.testing.assert_allclose(found, [NAN, *expected["mean"].values], rtol=1e-6)


@pytest.mark.parametrize("code", [-9999, 999.9, 1e20, -3.4028235e38])
def test_a_doubtful_code_draws_one_warning_whatever_holds_it(code, tmp_path):
    clean = bk.datasets.meuse()[["x", "y", "zinc", "elev"]][:30]
    fit, table = bk.Model("zinc ~ elev", clean, coords=("x", "y")).fit(), clean.copy()
    table.loc[3, "elev"] = code
    table.to_csv(tmp_path / "a.csv", index=False)
    table.to_parquet(tmp_path / "a.parquet")
    for data in (table, table.to_xarray(), tmp_path / "a.csv", tmp_path / "a.parquet"):
        for use in (lambda data: bk.Model("elev ~ 1", data, coords=("x", "y")), fit.predict, fit.condition):
            with pytest.warns(bk.KrigingWarning, match="'elev' holds .* far from its other values") as caught:
                use(data)
            assert len(caught) == 1
    raster = write_raster(tmp_path / "a.tif", F4([[[5, 6], [code, 7]]]))
    with pytest.warns(bk.KrigingWarning, match="far from its other values") as caught:
        bk.read_table(raster)
    advised = float(str(caught[0].message).partition("missing=[")[2].rstrip("]."))
    assert bk.read_table(raster, missing=[advised]).a.isna().tolist() == [False, False, True, False]


TABLE = pd.DataFrame(
    {"id": [11, 12, 13], "a": [1.5, -77, 2.5], "b": ["1,5", "n.d.", "2,5"],
     "c": ["01/02/2024", "03/02/2024", "n.d."], "d": ["clay", "n.d.", "sand"]}
)  # fmt: skip
WRITERS = {
    "csv": lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda path: TABLE.to_excel(path, index=False),
    "parquet": TABLE.to_parquet,
    "nc": lambda path: xr.Dataset({k: ("row", v.to_numpy()) for k, v in TABLE.items()}).to_netcdf(path),
    "gpkg": lambda path: gpd.GeoDataFrame(
        TABLE, geometry=gpd.points_from_xy(TABLE.id, TABLE.id), crs=4326
    ).to_file(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_keyword_means_the_same_in_every_format(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"a.{suffix}")
    found = bk.read_table(path, missing=[-77, "n.d."], text=["id"], decimal=",", dayfirst=True)
    dates = pd.to_datetime(["2024-02-01", "2024-02-03", None])
    expected = {
        "id": ["11", "12", "13"],
        "a": [1.5, NAN, 2.5],
        "b": [1.5, NAN, 2.5],
        "c": dates,
        "d": ["clay", NAN, "sand"],
    }
    pd.testing.assert_frame_equal(pd.DataFrame(found[list(TABLE)]), pd.DataFrame(expected), check_dtype=False)
    for keywords in ({"text": ["e"]}, {"decimal": ";"}, {"dayfirst": "no"}, {"encoding": "x"}, {"sheet": 0}):
        with pytest.raises(bk.InputError, match=next(iter(keywords))):
            bk.read_table(path, **keywords)


def test_sheet_and_encoding_in_typed_formats(tmp_path):
    named = xr.Dataset({"name": ("site", np.array(["Łódź".encode("cp1250")] * 2)), "z": ("site", [1, 2])})
    xr.DataTree.from_dict({"first": named[["z"]], "second": named}).to_netcdf(tmp_path / "a.nc")
    assert bk.read_table(tmp_path / "a.nc", sheet="second", encoding="cp1250").name[0] == "Łódź"
    with pytest.raises(bk.InputError, match="'name' is not valid UTF-8"):
        bk.read_table(tmp_path / "a.nc", sheet="second")
    with pytest.warns(bk.KrigingWarning, match="the first was read"):
        assert bk.read_table(tmp_path / "a.nc").z.tolist() == [1, 2]
    sites = gpd.GeoDataFrame({"name": ["Łódź"]}, geometry=gpd.points_from_xy([1], [1]), crs=4326)
    sites.to_file(tmp_path / "a.shp", encoding="cp1250")
    (tmp_path / "a.cpg").unlink()
    assert bk.read_table(tmp_path / "a.shp", encoding="cp1250").name[0] == "Łódź"
    TABLE.to_parquet(tmp_path / "a.parquet")
    with pytest.warns(bk.KrigingWarning, match="has no effect"):
        bk.read_table(tmp_path / "a.parquet", sheet="second")
