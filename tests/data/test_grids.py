import numpy as np
import pandas as pd
import pytest
from scipy.spatial import Delaunay

from bayeskrig import InputError, grid

TRIANGLE = pd.DataFrame({"x": [0, 4.2, 0, 1], "y": [0, 0, 4.2, 1]})


def cells(table):
    return set(table.itertuples(index=False, name=None))


def test_grid_holds_the_centres_within_the_hull():
    expected = {(i + 0.5, j + 0.5) for i in range(4) for j in range(4 - i)}
    assert cells(grid(TRIANGLE, spacing=1)) == expected
    moved = grid(TRIANGLE * 1e6 + 4e6, spacing=1e6)
    assert cells((moved - 4e6) / 1e6) == expected


@pytest.mark.parametrize("names", ["xy", "xyz"])
def test_default_grid_fills_the_volume_of_the_hull(names):
    sites = pd.DataFrame(np.random.default_rng(0).normal(size=(30, len(names))), columns=list(names))
    centres, mesh = grid(sites, coords=list(names)), Delaunay(sites)
    assert (mesh.find_simplex(centres) >= 0).all()
    corners = mesh.points[mesh.simplices]
    volume = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / {2: 2, 3: 6}[len(names)]
    step = np.diff(np.unique(centres.x)).min()
    assert len(centres) * step ** len(names) == pytest.approx(volume, rel=0.02)


def test_a_transect_has_a_grid():
    assert grid(TRIANGLE, coords="x", spacing=2).x.tolist() == [1, 3]


def test_hull_across_the_date_line_takes_the_short_way():
    sites = pd.DataFrame({"lon": [179, -179, 179, -179], "lat": [0, 0, 1, 1]})
    centres = grid(sites, coords=("lon", "lat"), spacing=1, crs="EPSG:4326")
    assert cells(centres) == {(179.5, 0.5), (180.5, 0.5)}


def test_vertices_may_enclose_a_concave_region():
    corner = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    assert cells(grid(polygon=corner, spacing=1)) == {(0.5, 0.5), (1.5, 0.5), (0.5, 1.5)}


def test_a_polygon_file_is_projected_and_keeps_its_hole(tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    ring = shapely.box(180000, 330000, 180300, 330300) - shapely.box(180100, 330100, 180200, 330200)
    geopandas.GeoSeries([ring], crs=28992).to_crs(4326).to_file(tmp_path / "area.geojson")
    centres = grid(polygon=tmp_path / "area.geojson", spacing=100, crs="EPSG:28992")
    square = {(180050 + 100 * i, 330050 + 100 * j) for i in range(3) for j in range(3)}
    assert cells(centres) == square - {(180150, 330150)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs an extent"),
        ({"data": TRIANGLE, "coords": ("x", "north")}, "north"),
        ({"data": TRIANGLE.assign(y=TRIANGLE.x)}, "on a line"),
        ({"data": TRIANGLE, "spacing": -1}, "positive number"),
        ({"data": TRIANGLE, "spacing": 1e-6}, "above the limit"),
        ({"data": TRIANGLE, "spacing": 100}, "smaller"),
        ({"polygon": [(0, 0), (1, 1)]}, "three or more"),
    ],
)
def test_a_grid_that_cannot_be_made_says_why(arguments, message):
    with pytest.raises(InputError, match=message):
        grid(**arguments)
