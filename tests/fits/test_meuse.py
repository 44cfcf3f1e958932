"""Meuse against nlme::gls and gstat 2.1-0 (R 4.2.2), for log(zinc) ~ sqrt(dist).

The CSV holds gstat's universal kriging for 0.14 Exp(170 m) with a measurement error of 0.05.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayeskrig as bk

GSTAT = pd.read_csv(Path(__file__).with_name("gstat_meuse_kriging.csv"))


def model(**arguments):
    return bk.Model("log(zinc) ~ sqrt(dist)", bk.datasets.meuse(), coords=("x", "y"), **arguments)


@pytest.fixture(scope="module")
def fixed():
    return model(field=bk.Exponential(0.14, 170), noise=bk.Noise(0.05)).fit()


@pytest.mark.parametrize(
    ("method", "estimates", "log_likelihood"),
    [
        ("ml", [6.984811, -2.568726, 0.143261, 169.799, 0.045246], -74.92047),
        ("reml", [6.985431, -2.567164, 0.149026, 192.514, 0.048712], -77.17211),
    ],
)
def test_estimates_equal_those_of_nlme(method, estimates, log_likelihood):
    fit = model().fit(method)
    assert fit.converged
    assert fit.summary()["estimate"].values == pytest.approx(estimates, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)


def test_information_criteria_count_every_parameter():
    fit = model().fit("ml")
    assert fit.aic == pytest.approx(2 * 5 + 2 * 74.92047, abs=1e-4)
    assert fit.aicc == pytest.approx(fit.aic + 2 * 5 * 6 / (155 - 6))


def test_universal_kriging_equals_gstat(fixed):
    found = fixed.predict(GSTAT)
    assert found["mean"].values == pytest.approx(GSTAT["mean"], abs=1e-6)
    assert found["sd"].values ** 2 == pytest.approx(GSTAT["variance"], abs=1e-6)


def test_block_kriging_equals_gstat(fixed):
    steps = [-150, -50, 50, 150]
    offsets = pd.DataFrame([(a, b) for a in steps for b in steps], columns=["dx", "dy"])
    points = GSTAT.reset_index(names="cell").merge(offsets, how="cross")
    found = fixed.predict_average(points.assign(x=points.x + points.dx, y=points.y + points.dy), by="cell")
    assert found["mean"].values == pytest.approx(GSTAT["block_mean"], abs=1e-6)
    assert found["sd"].values ** 2 == pytest.approx(GSTAT["block_variance"], abs=1e-6)


def test_averages_over_polygons_equal_those_over_labels(fixed):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    grid = bk.datasets.meuse_grid().iloc[::10]
    boxes = geopandas.GeoSeries([shapely.box(0, 0, 1e6, 331_510), shapely.box(0, 331_510, 1e6, 1e6)])
    expected = fixed.predict_average(grid, by=grid.y > 331_510).to_dataarray().values
    assert fixed.predict_average(grid, by=boxes).to_dataarray().values == pytest.approx(expected)


def test_an_average_on_the_data_scale_is_the_mean_of_lognormals(fixed):
    points = fixed.predict(GSTAT)
    expected = np.exp(points["mean"] + points["sd"] ** 2 / 2).mean().item()
    assert fixed.predict_average(GSTAT, scale="data")["mean"].item() == pytest.approx(expected, rel=0.01)
