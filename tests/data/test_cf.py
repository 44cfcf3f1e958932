"""A CF grid's cells lie where its grid mapping and its units put them."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import bayeskrig as bk

geopandas = pytest.importorskip("geopandas")

HEIGHT = 35786023.0
GOES = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "sweep_angle_axis": "x",
    "longitude_of_projection_origin": -75.0,
    "latitude_of_projection_origin": 0.0,
}
OSGB, WGS84 = pyproj.CRS(27700).to_cf(), pyproj.CRS(4326).to_cf()
PARAMETERS = {key: value for key, value in pyproj.CRS(32632).to_cf().items() if key != "crs_wkt"}
VALUES = np.arange(16.0).reshape(4, 4)


def grid(mapping, units="m", size=1.0, link="crs", spacing=100):
    """Cells whose `lon` and `lat` PROJ gives, with axes in a unit of `size` metres."""
    system, steps = pyproj.CRS.from_cf(mapping), spacing * np.arange(4)
    x, y = 400_000 + steps, 600_000 + steps
    scale = system.axis_info[0].unit_conversion_factor
    lon, lat = pyproj.Transformer.from_crs(system, 4326, always_xy=True).transform(
        *np.meshgrid(x / scale, y / scale)
    )
    coords = {"x": ("x", x / size, {"units": units}), "y": ("y", y / size, {"units": units})}
    coords["lon"] = ("y", "x"), lon, {"units": "degrees_east"}
    coords["lat"] = ("y", "x"), lat, {"units": "degrees_north"}
    mappings = {"wgs84": ((), 0, WGS84), "crs": ((), 0, mapping)}
    return xr.Dataset({"z": (("y", "x"), VALUES, {"grid_mapping": link}), **mappings}, coords)


def assert_in_place(data, source=None, coords=("x", "y")):
    model = bk.Model("z ~ 1", data if source is None else source, coords=coords, noise=bk.Noise(0))
    points = geopandas.points_from_xy(data.lon.values.ravel(), data.lat.values.ravel(), crs=4326)
    found = model.fit().predict(geopandas.GeoDataFrame(geometry=points))["mean"]
    np.testing.assert_allclose(found, VALUES.ravel(), atol=0.05)


@pytest.mark.parametrize(
    ("mapping", "units", "size"),
    [
        (OSGB, "m", 1),
        (OSGB, "Kilometers", 1000),
        (OSGB, "100 km", 1e5),
        (OSGB, "cm", 0.01),
        (OSGB, "US_survey_feet", 1200 / 3937),
        (pyproj.CRS(2263).to_cf(), "metres", 1),
        (PARAMETERS | {"false_easting": 500_000 / 0.3048}, "ft", 0.3048),
        (GOES, "rad", HEIGHT),
        (GOES, "microradians", HEIGHT / 1e6),
        (GOES, "m", 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_axes_may_be_in_any_unit(mapping, units, size):
    data = grid(mapping | ({"false_easting": 500_000} if units == "ft" else {}), units, size)
    assert_in_place(data.assign(crs=((), 0, mapping)))


@pytest.mark.parametrize("link", ["crs: x y", "wgs84: lat lon crs: x y", "crs : x y  wgs84:lat lon"])
def test_each_mapping_serves_the_coordinates_that_it_lists(link, tmp_path):
    assert_in_place(data := grid(OSGB, link=link))
    if "wgs84: " in link:
        data.to_netcdf(tmp_path / "grid.nc")
        assert_in_place(data, tmp_path / "grid.nc")
        assert_in_place(data, tmp_path / "grid.nc", coords=("lon", "lat"))


@pytest.mark.parametrize("link", ["wgs84", "wgs84: lat lon"])
def test_a_mapping_of_degrees_is_not_that_of_the_numbers_of_the_cells(link):
    data = grid(OSGB, link=link).drop_vars("crs").assign_coords(x=range(4), y=range(4))
    assert_in_place(data, coords=("lon", "lat"))


def test_what_cannot_be_honoured_is_named():
    with pytest.raises(bk.InputError, match="'parsec'"):
        bk.Model("z ~ 1", grid(OSGB, "parsec"), coords=("x", "y"))
    with pytest.raises(bk.InputError, match="'radians'"):
        bk.Model("z ~ 1", grid(OSGB, "radians", 1e6, "wgs84").drop_vars(["lon", "lat"]), coords=("x", "y"))
    mixed = grid(OSGB)
    with pytest.raises(bk.InputError, match="'km' and 'm'"):
        bk.Model("z ~ 1", mixed.assign_coords(x=(mixed.x / 1000).assign_attrs(units="km")), coords=("x", "y"))
    with pytest.warns(bk.KrigingWarning, match="grid mapping 'crs' but do not hold it"):
        bk.Model("z ~ 1", grid(OSGB)["z"], coords=("x", "y"))
