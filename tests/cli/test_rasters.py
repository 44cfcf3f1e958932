"""From a table of samples and a raster to a map, in Python and on the command line."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio

import bayeskrig as bk
from bayeskrig.cli import main

PLACE = rasterio.Affine(100, 0, 690_000, 0, -100, 5_651_000)
HEIGHT = np.random.default_rng(0).integers(0, 100, (8, 10)).astype("int16")
HEIGHT[0] = -32768
MODEL = 'formula = "z ~ height"\ncoords = ["lon", "lat"]\ncrs = "EPSG:4326"\nsample = false\n'


def write_raster(path, cells, place=PLACE, crs="EPSG:32631"):
    profile = {"dtype": cells.dtype, "transform": place, "crs": crs, "nodata": -32768}
    with rasterio.open(path, "w", "GTiff", *cells.shape[::-1], 1, **profile) as raster:
        raster.write(cells, 1)
    return path


@pytest.fixture
def samples(tmp_path, monkeypatch):
    """Sites in degrees, at which z is twice the height of the cell that holds them."""
    monkeypatch.chdir(tmp_path)
    write_raster("height.tif", HEIGHT)
    rng = np.random.default_rng(1)
    row, column = rng.uniform(1, 8, 30), rng.uniform(0, 10, 30)
    to_degrees = pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform
    lon, lat = to_degrees(690_000 + 100 * column, 5_651_000 - 100 * row)
    height = HEIGHT[row.astype(int), column.astype(int)]
    table = pd.DataFrame({"lon": lon, "lat": lat, "z": 2 * height + rng.normal(0, 0.01, 30)})
    table.to_csv("samples.csv", index=False)
    return table.assign(height=height)


def assert_is_the_map(path):
    with rasterio.open(path) as raster:
        assert (raster.crs.to_epsg(), raster.shape) == (32631, HEIGHT.shape)
        assert raster.transform.almost_equals(PLACE)
        np.testing.assert_allclose(raster.read(1), np.where(HEIGHT < 0, np.nan, 2 * HEIGHT), atol=0.05)


@pytest.mark.filterwarnings("ignore:column 'height' is missing")
def test_in_python(samples):
    table = bk.read_table("height.tif", at="samples.csv", coords=("lon", "lat"), crs=4326)
    np.testing.assert_array_equal(table["height"], samples["height"])
    fit = bk.Model("z ~ height", table, coords=("lon", "lat"), crs=4326).fit()
    for cells in ("height.tif", bk.read_table("height.tif")):
        bk.write_predictions(fit.predict(cells), "map.tif")
        assert_is_the_map("map.tif")


def test_sites_off_the_raster_or_its_data_are_named(samples):
    sites = {"x": [690_050, 690_050, 0], "y": [5_650_850, 5_650_950, 0]}
    with pytest.warns(bk.KrigingWarning, match="rows 1, 2"):
        np.testing.assert_array_equal(
            bk.read_table("height.tif", at=sites).height, [HEIGHT[1, 0], np.nan, np.nan]
        )
    with pytest.raises(bk.InputError, match=r"no site lies on the raster.*EPSG:32631"):
        bk.read_table("height.tif", at="samples.csv", coords=("lon", "lat"))
    with pytest.raises(bk.InputError, match="'height' already"):
        bk.read_table("height.tif", at=samples, coords=("lon", "lat"), crs=4326)


def test_a_turned_raster_and_one_past_the_date_line(tmp_path):
    turned = rasterio.Affine(80, 60, 690_000, 60, -80, 5_651_000)
    for place, crs in ((turned, "EPSG:32631"), (rasterio.Affine(1, 0, 175, 0, -1, 10), "EPSG:4326")):
        cells = bk.read_table(path := write_raster(tmp_path / "a.tif", HEIGHT[1:], place, crs))
        with rasterio.open(path) as raster:
            np.testing.assert_allclose(cells[["x", "y"]].T, raster.xy(*np.indices((7, 10)).reshape(2, -1)))
        sites = {"x": cells.x if place is turned else (cells.x + 180) % 360 - 180, "y": cells.y}
        np.testing.assert_array_equal(bk.read_table(path, at=sites).a, HEIGHT[1:].ravel())


@pytest.mark.parametrize(
    "sections",
    ['rasters = ["height.tif"]', 'rasters = { height = "dem.tif" }', '[map]\nfile = "height.tif"'],
)
def test_a_run(samples, sections, tmp_path, monkeypatch):
    monkeypatch.setattr("bayeskrig.plot.report.page.draw", lambda *_: {})
    write_raster("dem.tif", HEIGHT)
    (tmp_path / "m.toml").write_text(f'{MODEL}[data]\nfile = "samples.csv"\n{sections}\n')
    assert main(["run", "m.toml", "--out", "out"]) == 0
    assert_is_the_map("out/predictions.tif")


def test_predicting_from_a_saved_fit(samples):
    bk.Model("z ~ height", samples, coords=("lon", "lat"), crs=4326).fit().save("fit.nc")
    assert main(["predict", "fit.nc", "height.tif", "--out", "map.tif"]) == 0
    assert_is_the_map("map.tif")
    write_raster("dem.tif", HEIGHT)
    assert main(["predict", "fit.nc", "dem.tif", "--raster", "height=dem.tif", "--out", "map.nc"]) == 0
    assert_is_the_map("netcdf:map.nc:mean")
    assert main(["predict", "fit.nc", "samples.csv", "--raster", "height.tif"]) == 0
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["mean"], samples.z, atol=0.05)


@pytest.mark.parametrize(("option", "named"), [(["--out", "a.xyz"], "a.xyz"), (["--prob", "95"], "prob")])
def test_options_are_checked_before_the_fit_is_opened(option, named, capsys):
    assert main(["predict", "absent.nc", "absent.csv", *option]) == 2
    assert named in capsys.readouterr().err
