"""A chunked grid gives what the same grid in memory does, later."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeskrig as bk

dask = pytest.importorskip("dask")
RNG = np.random.default_rng(0)
SITES = pd.DataFrame(RNG.random((15, 2)), columns=["x", "y"]).merge(
    pd.DataFrame({"t": [1, 2, 3]}), how="cross"
)
DATA = SITES.assign(
    **dict(zip("zvh", RNG.random((3, 45)), strict=True)), soil=RNG.choice(["clay", "sand"], 45)
)
GRID = xr.Dataset(
    {"h": (("y", "x"), RNG.random((5, 7))), "soil": (("x", "y"), RNG.choice(["clay", "sand"], (7, 5)))},
    {"x": np.linspace(0, 1, 7), "y": np.linspace(1, 0, 5), "source": "survey"},
)
CURVED = GRID.rename(x="i", y="j").drop_vars(["i", "j"])
CASES = {
    "covariates": ("log(z) ~ h + C(soil)", None, GRID),
    "coordinates alone": ("z ~ 1", None, GRID),
    "capital letters": ("z ~ h", None, GRID.rename(y="Y", h="H")),
    "a data array": ("z ~ h", None, GRID["h"]),
    "a block without data": ("z ~ h + C(soil)", None, GRID.assign(h=GRID.h.where(GRID.x > 0.4))),
    "every fitted time": ("z ~ h", "t", GRID),
    "the grid's times": ("z ~ h", "t", GRID.assign(h=GRID.h * xr.DataArray([1, 2], {"t": [3, 1]}))),
    "one time": ("z ~ h", "t", GRID.assign_coords(t=2)),
    "an unused dimension": ("z ~ h", None, GRID.assign(other=GRID.h.expand_dims(t=[5, 6]))),
    "two responses": ("z + v ~ h", "t", GRID),
    "curvilinear": ("z ~ h", None, CURVED.assign(x=CURVED.h**2).assign_coords(y=1 - CURVED.h)),
}


def fit(formula, time):
    fixed = {"field": bk.Exponential(1, 0.3), "noise": bk.Noise(0.1)}
    return bk.Model(formula, DATA, coords=("x", "y"), time=time, **fixed).fit()


def refuse(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:column 'h' is missing")
def test_lazy_results_equal_eager_ones(case):
    formula, time, grid = CASES[case]
    point, chunked = fit(formula, time), grid.chunk(dict.fromkeys(grid.dims, 3))
    for call in (lambda new: point.predict(new, scale="data"), lambda new: point.exceedance(new, 0.5)):
        with dask.config.set(scheduler=refuse):
            found = call(chunked)
        expected = call(grid)
        assert (3, 3, 1) in found.chunksizes.values()
        xr.testing.assert_allclose(found.compute(), expected)
        assert found.attrs == expected.attrs


def test_mistakes_are_reported_before_anything_is_computed():
    with dask.config.set(scheduler=refuse), pytest.raises(bk.InputError, match="soil"):
        fit("z ~ C(soil)", None).predict(GRID.drop_vars("soil").chunk(x=3))
