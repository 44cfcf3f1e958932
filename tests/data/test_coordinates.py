import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bayeskrig.data.coordinates import Chart

SITES = np.random.default_rng(0).random((12, 2))
GRID = np.indices((4, 3)).reshape(2, -1).T * 1.0
LAYOUTS = {
    "time by time": np.tile(SITES, (3, 1)),
    "site by site": np.repeat(GRID, 3, axis=0),
    "only the first site keeps its place": np.vstack([SITES, SITES[:1], SITES[:0:-1]]),
    "only the first site comes twice": np.vstack([SITES[:1], SITES[:11]]),
    "copies with rounding error": np.vstack([GRID, GRID + 1e-12, SITES, SITES - 1e-12]),
    "apart, but level along the slant": np.array([[0, 0], [np.sqrt(2), -1], [2 * np.sqrt(2), -2], [0, 0]]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_share_a_site_exactly_if_they_coincide(layout):
    coords = LAYOUTS[layout]
    sites, site = Chart.around(coords, False).merge(coords)
    assert np.array_equal(site[:, None] == site, cdist(coords, coords) < 1e-9)
    assert sites[site] == pytest.approx(coords, abs=1e-9)
    assert sites.tolist() == sorted(sites.tolist())
