"""Counts by county, from the polygons to maps, files and the command line."""

from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayeskrig as bk
from bayeskrig.cli import main

COUNTIES, FORMULA = bk.datasets.nc_sids(), "deaths74 ~ offset(log(births74))"
NAMES = pd.DataFrame(COUNTIES[["county"]])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return bk.Model(FORMULA, COUNTIES, field=bk.BYM2("county"), family="poisson").fit()


def test_a_choropleth_colours_each_polygon_with_its_own_value(fit):
    rates = fit.predict(NAMES[::-1])
    (drawn,) = bk.plot.predictions(rates, vmax=0.004).collections
    assert drawn.get_clim()[1] == 0.004
    for point, rate in zip(COUNTIES.representative_point()[::9], rates["mean"][::-1][::9], strict=True):
        inside = [path.contains_point((point.x, point.y)) for path in drawn.get_paths()]
        assert drawn.get_array()[inside].tolist() == [rate]
    (drawn,) = bk.plot.predictions(fit.exceedance(NAMES, 0.002)).collections
    assert drawn.get_clim() == (0, 1)


def test_an_array_by_region_is_mapped_like_a_table(fit):
    rates = fit.predict(NAMES.set_index("county").to_xarray())
    (drawn,) = bk.plot.predictions(rates).collections
    assert_allclose(drawn.get_array(), fit.predict(NAMES)["mean"])
    lazy = fit.predict(COUNTIES.set_index("county")[["births74"]].to_xarray().chunk(county=50))
    assert_allclose(lazy["mean"].compute(scheduler="synchronous"), rates["mean"])


def test_without_polygons_the_regions_are_ranked(fit):
    rates = fit.predict(NAMES[:5]).drop_vars("geometry")
    labels = [label.get_text() for label in bk.plot.predictions(rates).get_xticklabels()]
    assert labels == rates.sortby("mean")["county"].values.tolist()
    with pytest.raises(bk.InputError, match="if they have polygons"):
        bk.write_predictions(rates, "rates.gpkg")


def test_a_map_refuses_two_values_for_a_region(fit):
    counts = fit.predict({"county": ["Ashe", "Ashe"], "births74": [100, 900]}, target="observed")
    with pytest.raises(bk.InputError, match="'Ashe' has several values"):
        bk.plot.predictions(counts)


def test_a_saved_fit_writes_the_polygons_that_it_was_given(fit):
    fit.save("fit.nc")
    rates = bk.load("fit.nc").predict(NAMES)
    xr.testing.assert_identical(rates, fit.predict(NAMES))
    for suffix in ("gpkg", "csv", "nc"):
        bk.write_predictions(rates, f"rates.{suffix}")
    written = gpd.read_file("rates.gpkg")
    assert written.crs == COUNTIES.crs
    assert written.geom_equals(COUNTIES).all()
    assert list(pd.read_csv("rates.csv")) == ["county", "mean", "median", "sd", "lower", "upper"]
    for other in (written, pd.read_csv("rates.csv"), xr.load_dataset("rates.nc")):
        assert_allclose(other["mean"], rates["mean"])


def test_held_out_counties_stay_on_the_map(fit):
    chosen = bk.select(
        fit.model, {"bym2": bk.BYM2("county"), "white": bk.Microscale() + bk.BYM2("county", sd=0, rho=0)}
    )
    assert chosen.table["log_score"].idxmin() == "bym2"
    assert chosen.table["log_score"]["bym2"] == pytest.approx(
        bk.cross_validate(fit.model)["log_score"].item()
    )
    assert chosen.table["log_score"]["bym2"] == pytest.approx(-fit.loo().elpd / 100, abs=0.05)


def test_a_model_file_finds_its_neighbours_and_maps_every_county():
    Path("study").mkdir()
    COUNTIES[["county", "geometry"]].to_file("study/map.gpkg")
    data = pd.DataFrame(COUNTIES.drop(columns="geometry")).assign(held=np.arange(100) % 10 == 0)
    data.to_csv("study/counts.csv", index=False)
    field = 'field = { type = "Leroux", region = "county", neighbours = "map.gpkg" }'
    sections = '[data]\nfile = "counts.csv"\n[test]\nwhere = { held = true }'
    Path("study/sids.toml").write_text(
        f'formula = "{FORMULA}"\nfamily = "poisson"\nsample = false\n{field}\n{sections}'
    )
    assert main(["run", "study/sids.toml", "--out", "out"]) == 0
    model = bk.Model(FORMULA, data[~data.held], field=bk.Leroux("county", COUNTIES), family="poisson")
    expected = model.fit().predict(NAMES)["mean"]
    assert main(["predict", "out/point.nc", "study/counts.csv", "--out", "again.gpkg"]) == 0
    for name in ("out/predictions.gpkg", "again.gpkg"):
        assert_allclose(gpd.read_file(name)["mean"], expected, rtol=1e-5)
    assert Path("out/map.png").exists()
