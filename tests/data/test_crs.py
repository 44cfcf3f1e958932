"""A CRS is honoured the same way whatever carries it."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401
import xarray as xr

import bayeskrig as bk

MEUSE = bk.datasets.meuse()[::3]
FIT = bk.Model("log(zinc) ~ 1", MEUSE, coords=("x", "y"), crs=28992).fit()


def moved(x, y, source, target):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def raster(crs):
    """Four by three cells over the Meuse, and what the fit predicts there from plain coordinates."""
    x, y = moved([179500, 180500], [330500, 332000], 28992, crs)
    grid = xr.Dataset(
        {"k": (("y", "x"), np.ones((3, 4)))}, {"x": np.linspace(*x, 4), "y": np.linspace(*y[::-1], 3)}
    )
    plain = moved(*(axis.ravel() for axis in np.meshgrid(grid.x, grid.y)), crs, 28992)
    return grid, FIT.predict(dict(zip("xy", plain, strict=True)))["mean"].values


def written(path, write):
    write(path)
    return path


def points(grid, crs):
    table = grid.to_dataframe(["y", "x"]).reset_index()
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=crs)


def parameters_only(crs):
    return {key: value for key, value in pyproj.CRS(crs).to_cf().items() if key != "crs_wkt"}


CARRIERS = {
    "rioxarray": lambda g, crs, _: g.rio.write_crs(crs),
    "array": lambda g, crs, _: g.rio.write_crs(crs)["k"],
    "chunked": lambda g, crs, _: g.rio.write_crs(crs).chunk(2),
    "stacked": lambda g, crs, _: g.rio.write_crs(crs).stack(cell=("y", "x")),
    "stacked chunks": lambda g, crs, _: g.rio.write_crs(crs).stack(cell=("y", "x")).chunk(5),
    "attribute": lambda g, crs, _: g.assign_attrs(crs=f"EPSG:{crs}"),
    "object": lambda g, crs, _: g.assign_attrs(crs=pyproj.CRS(crs)),
    "stale attribute": lambda g, crs, _: g.rio.write_crs(crs).assign_attrs(crs="EPSG:3857"),
    "CF parameters": lambda g, crs, _: g.assign(map=((), 0, parameters_only(crs))),
    "other names": lambda g, crs, _: g.rio.write_crs(crs).rio.write_coordinate_system().rename(x="i", y="j"),
    "geometry": lambda g, crs, _: points(g, crs).drop(columns=["x", "y"]),
    "geometry and columns": lambda g, crs, _: points(g, crs),
    "column": lambda g, crs, _: pd.DataFrame(points(g, crs)[["x", "y"]]).assign(crs=f"EPSG:{crs}"),
    "netCDF": lambda g, crs, to: written(to / "a.nc", g.rio.write_crs(crs).to_netcdf),
    "GeoTIFF": lambda g, crs, to: written(to / "a.tif", g.rio.write_crs(crs).rio.to_raster),
    "table": lambda g, crs, to: bk.read_table(written(to / "a.tif", g.rio.write_crs(crs).rio.to_raster)),
    "GeoPackage": lambda g, crs, to: written(to / "a.gpkg", points(g, crs).to_file),
    "GeoParquet": lambda g, crs, to: written(to / "a.parquet", points(g, crs).to_parquet),
}


@pytest.mark.parametrize("crs", [4326, 32631])
@pytest.mark.parametrize("carrier", CARRIERS)
def test_targets_in_another_crs_are_projected(carrier, crs, tmp_path):
    grid, expected = raster(crs)
    found = FIT.predict(CARRIERS[carrier](grid, crs, tmp_path))
    np.testing.assert_allclose(found["mean"].values.ravel(), expected, atol=1e-6)
    # The result's own coordinates and CRS name the same places.
    np.testing.assert_allclose(FIT.predict(found)["mean"].values.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("carrier", CARRIERS)
def test_training_data_give_the_model_their_crs(carrier, tmp_path):
    grid = raster(4326)[0].assign(k=(("y", "x"), np.random.default_rng(0).normal(size=(3, 4))))
    data = CARRIERS[carrier](grid, 4326, tmp_path)
    data = data.assign(k=grid.k.values.ravel()) if carrier == "column" else data
    field, noise = bk.Exponential(1, 0.7), bk.Noise(0.1)
    plain = bk.Model("k ~ 1", grid, coords=("x", "y"), crs=4326, field=field, noise=noise).fit()
    model = bk.Model("k ~ 1", data, coords=("x", "y"), field=field, noise=noise)
    assert pyproj.CRS(model.crs).is_geographic
    assert model.fit().log_likelihood == pytest.approx(plain.log_likelihood)
    # Given another CRS, the data are projected to it.
    metres = bk.Model("k ~ 1", data, coords=("x", "y"), crs=28992, field=bk.Exponential(1, 700), noise=noise)
    assert metres.fit().log_likelihood == pytest.approx(plain.log_likelihood, abs=0.02)


def test_a_projection_whose_axes_are_in_km():
    grid, expected = raster(32631)
    mapping = parameters_only(32631) | {"false_easting": 500.0}
    km = {name: (name, grid[name].values / 1000, {"units": "km"}) for name in "xy"}
    for attrs in (mapping, pyproj.CRS(32631).to_cf()):
        found = FIT.predict(grid.assign_coords(km).assign(map=((), 0, attrs)))
        np.testing.assert_allclose(found["mean"].values.ravel(), expected, atol=1e-6)


def test_degrees_beside_projected_axes_are_in_the_crs_beneath():
    grid, _ = raster(32631)
    lon, lat = moved(*np.meshgrid(grid.x, grid.y), 32631, 4326)
    degrees = {
        "a": (("y", "x"), lon, {"units": "degrees_east"}),
        "b": (("y", "x"), lat, {"units": "degrees_north"}),
    }
    grid = grid.assign_coords(degrees).assign(k=(("y", "x"), np.arange(12.0).reshape(3, 4) % 5))
    model = bk.Model("k ~ 1", grid.rio.write_crs(32631), coords=("a", "b"))
    assert model.crs == "EPSG:4326"
    found = model.fit().predict(grid.rio.write_crs(32631))
    assert (found.attrs["crs"], found.attrs["coords"]) == ("EPSG:32631", ["x", "y"])
    with pytest.warns(bk.KrigingWarning, match="taken as flat"):
        bk.Model("k ~ 1", grid, coords=("a", "b"))


def test_a_crs_that_cannot_be_used_is_not_dropped_in_silence(tmp_path):
    sites = gpd.GeoDataFrame(MEUSE, geometry=gpd.points_from_xy(MEUSE.x, MEUSE.y), crs=28992)
    with pytest.warns(bk.KrigingWarning, match="EPSG:4326.*not their coordinates"):
        assert bk.Model("zinc ~ 1", sites.to_crs(4326), coords=("x", "y")).crs is None
    with pytest.warns(bk.KrigingWarning, match="eastward coordinate first"):
        assert bk.Model("zinc ~ 1", sites, coords=("y", "x")).crs is None
    with pytest.warns(bk.KrigingWarning, match="were taken to be in EPSG:28992"):
        FIT.predict(sites.to_crs(4326).assign(x=sites.x + 50))
    FIT.predict(sites.to_crs(4326))  # Its old columns are right.
    grid = raster(28992)[0].assign(k=(("y", "x"), np.arange(12.0).reshape(3, 4) % 5))
    table = bk.read_table(written(tmp_path / "a.nc", grid.rio.write_crs(28992).to_netcdf))
    with pytest.warns(bk.KrigingWarning, match="not their coordinates"):
        assert (
            bk.Model("k ~ 1", table.assign(x=table.x / 1000, y=table.y / 1000), coords=("x", "y")).crs is None
        )
    with pytest.warns(bk.KrigingWarning, match="'mine' was ignored"):
        FIT.predict(grid.assign_attrs(crs="mine"))
    with pytest.warns(bk.KrigingWarning, match="grid mapping 'map' was ignored"):
        bk.Model("k ~ 1", grid.assign(map=((), 0, {"grid_mapping_name": "mine"})), coords=("x", "y"))


def test_cf_degrees_need_no_grid_mapping_and_a_grid_carries_its_crs():
    grid, expected = raster(4326)
    grid.x.attrs["units"], grid.y.attrs["units"] = "degrees_east", "degree_N"
    renamed = grid.rename(x="lon", y="lat")
    for new in (grid, renamed, renamed.chunk(2), points(grid, 4326).geometry):
        np.testing.assert_allclose(FIT.predict(new)["mean"].values.ravel(), expected, atol=1e-6)
    cells = bk.grid(points(grid, 4326), coords=("lon", "lat"), spacing=0.005)
    plain = dict(zip("xy", moved(cells.lon, cells.lat, 4326, 28992), strict=True))
    np.testing.assert_allclose(FIT.predict(cells)["mean"], FIT.predict(plain)["mean"])


def test_a_model_without_a_crs_passes_on_that_of_its_targets():
    grid = raster(28992)[0].rio.write_crs(28992)
    fit = bk.Model("log(zinc) ~ 1", MEUSE, coords=("x", "y")).fit()
    assert fit.predict(grid).attrs["crs"] == fit.predict(points(grid, 28992)).attrs["crs"] == "EPSG:28992"


def test_a_trend_in_longitude_takes_either_way_of_counting_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"lon": 250 + 10 * rng.random(30), "lat": 40 + 5 * rng.random(30)})
    data["z"] = data.lon + rng.normal(size=30)
    fit = bk.Model("z ~ lon", data, coords=("lon", "lat"), crs=4326).fit()
    east, west = fit.predict({"lon": [255.0, -105.0], "lat": [42.0, 42.0]})["mean"].values
    assert west == pytest.approx(east)


def inside(cells, lon, lat, step):
    return bool(
        ((np.abs((cells.lon - lon + 180) % 360 - 180) <= step) & (np.abs(cells.lat - lat) <= step)).any()
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_grid_round_a_pole_covers_it_once(sign):
    sites = {"lon": [-170.0, -80, 10, 100], "lat": sign * np.array([70.0, 72, 71, 73])}
    cells = bk.grid(sites, coords=("lon", "lat"), spacing=2, crs=4326)
    assert (sign * cells.lat == 89).sum() == 180
    assert not inside(cells, -35, sign * 72, 1)  # The hull's edge is a chord there.
    assert bk.grid(sites, coords=("lon", "lat"), spacing=7, crs=4326).lat.abs().max() <= 90
    cap = gpd.GeoSeries(gpd.points_from_xy([0], [0]), crs=3413 if sign > 0 else 3031).buffer(5e5)
    cells = bk.grid(polygon=cap, coords=("lon", "lat"), spacing=1, crs=4326)
    assert cells.groupby("lat").size().to_dict() == {
        sign * lat: 360 for lat in (85.5, 86.5, 87.5, 88.5, 89.5)
    }


def test_a_polygon_across_the_date_line_gives_the_cells_within_it():
    ring = [(178, -18), (-178, -18), (-178, -16), (178, -16)]
    projected = gpd.GeoSeries(gpd.points_from_xy(*np.transpose(ring)), crs=4326).to_crs(3460)
    split = gpd.GeoSeries.from_wkt(
        [
            "POLYGON((178 -18,180 -18,180 -16,178 -16,178 -18))",
            "POLYGON((-180 -18,-178 -18,-178 -16,-180 -16,-180 -18))",
        ],
        crs=4326,
    )
    for polygon in (ring, gpd.GeoSeries([projected.union_all().convex_hull], crs=3460), split):
        cells = bk.grid(polygon=polygon, coords=("lon", "lat"), spacing=1, crs=4326)
        assert cells.to_numpy().tolist() == [
            [x, y] for y in (-17.5, -16.5) for x in (178.5, 179.5, 180.5, 181.5)
        ]
