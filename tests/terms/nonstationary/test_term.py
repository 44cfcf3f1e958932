"""The covariance of `Nonstationary` against matrix algebra, and every call on a model that has it."""

import tomllib

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import bayeskrig as bk
from bayeskrig.results.storage import description
from bayeskrig.terms.pairs import Pairs
from tests import drift

pytestmark = pytest.mark.filterwarnings("ignore:the sampler has not converged")

XY = ["x", "y"]
DATA = drift.small().sample(frac=0.8, random_state=0)
NEW = pd.concat([drift.small(3, 3, seed=1), DATA.head(2)], ignore_index=True)
PROFILES = {
    bk.Exponential(): lambda x: np.exp(-x),
    bk.Gaussian(anisotropic=True): lambda x: np.exp(-x * x),
    bk.Matern(1.5, angle=30, ratio=0.5): lambda x: (1 + x) * np.exp(-x),
}


def model(field, data=DATA, coords=XY, **keywords):
    return bk.Model("z ~ 1", data, coords=coords, time="t", field=field, **keywords)


def dense(fit, rows, **keywords):
    """The field's covariance between rows, from the maps of its local parameters."""
    local, sites = drift.local(fit, rows), rows[XY].values
    smooth = drift.matrix(
        sites, local["variance"], local["range"], local["angle"], local["ratio"], **keywords
    )
    white = local["microscale"] * (sites[:, None] == sites).all(axis=-1)
    return (smooth + white) * (rows.t.values[:, None] == rows.t.values)


@pytest.fixture(scope="module")
def fit():
    return model(bk.Nonstationary(amount=0.5)).fit()


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.model.sample(40, 40, 1, fit, random_seed=0, progressbar=False, cores=1)


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("kernel", PROFILES, ids=repr)
def test_likelihood_and_kriging_with_gaps_agree_with_dense_algebra(kernel, solver):
    fit = model(bk.Nonstationary(kernel, amount=0.5), solver=solver).fit()
    assert np.ptp(np.log(drift.local(fit, DATA)["range"])) > 0.05
    whole, n = dense(fit, pd.concat([DATA, NEW]), profile=PROFILES[kernel]), len(DATA)
    sigma = whole[:n, :n] + fit.params["noise_variance"] * np.eye(n)
    mean = np.full(n, fit.params["beta"].item())
    assert fit.log_likelihood == pytest.approx(multivariate_normal(mean, sigma).logpdf(DATA.z))
    cross = np.vstack([whole[:n, n:], np.ones(len(NEW))])
    weights = np.linalg.solve(np.block([[sigma, np.ones((n, 1))], [np.ones(n), 0]]), cross)
    found = fit.predict(NEW)
    assert found["mean"].values == pytest.approx(DATA.z.values @ weights[:n])
    assert found["sd"].values ** 2 == pytest.approx(whole.diagonal()[n:] - (weights * cross).sum(0), abs=1e-7)


@pytest.mark.parametrize("coords", ["x", "xyh", "globe"])
def test_without_directions_the_range_drifts_in_the_space_of_the_distances(coords):
    data = drift.small(20, 1, 3)
    if coords == "globe":
        data, keywords = data.assign(x=360 * data.x - 180, y=140 * data.y - 70), {"crs": "EPSG:4326"}
        lon, lat = np.radians(data[XY].values).T
        sites = 6371.0088 * np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
    else:
        sites, keywords = data[list(coords)].values, {"coords": list(coords)}
    fit = model(bk.Nonstationary(amount=0.7), data, **keywords).fit()
    local = drift.local(fit, data)
    assert list(local) == ["variance", "range"]
    assert fit.covariance(data).values == pytest.approx(
        drift.matrix(sites, local["variance"], local["range"])
    )


@pytest.mark.parametrize("kernel", PROFILES, ids=repr)
def test_with_no_weights_it_is_its_kernel(kernel):
    bound = model(bk.Nonstationary(kernel, amount=1.0), drift.small(times=1))._bound
    term, pairs = bound.covariance.terms[0], Pairs.outer(bound.observations.points)
    params = bound.covariance.space.draw(np.random.default_rng(0))
    params |= {name: 0 * value for name, value in params.items() if name.endswith("weights")}
    assert term.covariance(params, pairs) == pytest.approx(term.kernel.covariance(params, pairs))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from([*PROFILES, bk.Matern()]),
    st.sampled_from(["x", "xy", "xyh", "region", "globe"]),
    st.floats(0.01, 3),
    st.integers(0, 2**32),
)
def test_the_covariance_is_positive_semi_definite(kernel, layout, amount, seed):
    data, span = drift.small(25, 2, 3, seed), {"region": 50, "globe": 170}.get(layout)
    if span:
        data = data.assign(x=span * (2 * data.x - 1), y=span * (data.y - 0.5))
    coords = XY if span else list(layout)
    field = bk.Nonstationary(kernel if len(coords) == 2 else bk.Gaussian(), amount=amount)
    train = data[data.x < data.x.quantile(0.8)]
    bound = model(field, train, coords, crs=span and "EPSG:4326")._bound
    params = bound.covariance.space.draw(np.random.default_rng(seed))
    found = bound.covariance.field(params, Pairs.outer(bound.encoder.observations(data).points))
    sd = np.sqrt(found.diagonal())
    assert found == pytest.approx(found.T)
    assert np.linalg.eigvalsh(found / sd / sd[:, None]).min() > -1e-8


def test_a_new_place_has_the_mean_of_the_sites_own_departures(fit):
    own, new = (drift.local(fit, rows) for rows in (DATA.drop_duplicates(XY), NEW.head(3)))
    shares = own["microscale"] / own["variance"]
    assert np.ptp(np.log(shares)) > 1e-6
    assert new["microscale"] / new["variance"] == pytest.approx(shares.mean())


def test_the_graph_has_the_likelihood_of_the_point_fit(fit):
    graph, values = fit.model.to_pymc(), fit._result.estimate.params
    given = {v: values[v.name] for v in graph.free_RVs if v.name in values} | {
        graph["beta"]: fit.params["beta"]
    }
    found = pm.logp(graph["observed"], DATA.z.values).eval(given, mode="FAST_COMPILE")
    assert "nonstationary_site_weights" in graph.named_vars
    assert found == pytest.approx(fit.log_likelihood)


def test_a_posterior_maps_the_variances_of_its_covariance(posterior):
    sites = DATA.drop_duplicates(XY)
    found = posterior.local_parameters(sites, prob=0.5)
    assert found["mean"].sizes == {"parameter": 5, "point": len(sites)}
    assert ((found["lower"] < found["median"]) & (found["median"] < found["upper"])).all()
    variance = found["mean"].sel(parameter="nonstationary_variance")
    microscale = found["mean"].sel(parameter="nonstationary_microscale")
    assert (variance + microscale).values == pytest.approx(posterior.covariance(sites).values.diagonal())
    angle = found.sel(parameter="nonstationary_angle")
    assert (angle["upper"] - angle["lower"] < 180).all()


def test_a_grid_keeps_its_labels_and_a_point_fit_claims_no_spread(fit):
    grid = xr.Dataset(coords={"x": [0.2, 0.5, 0.8], "y": [0.3, 0.6]})
    found = fit.local_parameters(grid)
    assert found["mean"].sizes == {"parameter": 5, **grid.sizes}
    assert found["sd"].isnull().all()


@pytest.mark.parametrize("kind", ["learnt", "posterior"])
def test_a_saved_fit_predicts_and_maps_as_before(kind, posterior, tmp_path, monkeypatch):
    saved = posterior if kind == "posterior" else model(bk.Nonstationary(), drift.small(30, 20)).fit()
    assert np.ptp(drift.local(saved, NEW)["variance"]) > 0.1
    saved.save(tmp_path / "fit.nc")
    monkeypatch.setattr("bayeskrig.terms.nonstationary.basis._RANGE", 0.1)
    loaded = bk.load(tmp_path / "fit.nc")
    assert loaded.predict(NEW).equals(saved.predict(NEW))
    assert loaded.local_parameters(NEW).equals(saved.local_parameters(NEW))


def test_a_model_file_gives_the_term():
    text = 'formula = "z ~ 1"\ncoords = ["x", "y"]\ntime = "t"\n[[field]]\ntype = "Nonstationary"\n'
    text += 'kernel = { type = "Matern", nu = 1.5 }\nvary = ["range", "variance"]\namount = 0.2'
    built = bk.Model(data=DATA, **description.arguments(tomllib.loads(text)))
    assert built.field == bk.Nonstationary(bk.Matern(1.5), ("variance", "range"), amount=0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bk.Nonstationary(bk.Spherical()), "valid in every dimension"),
        (lambda: bk.Nonstationary(bk.Exponential() + bk.Matern()), "Add any other term beside it"),
        (lambda: bk.Nonstationary(vary="sill"), "vary is 'sill'"),
        (lambda: bk.Nonstationary(vary=()), "one or more"),
        (lambda: bk.Nonstationary(amount=-1), "from 0 to 3"),
        (lambda: bk.Nonstationary(amount=np.nan), "from 0 to 3"),
        (lambda: bk.Nonstationary(amount="some"), "from 0 to 3"),
        (lambda: model(bk.Nonstationary(vary="anisotropy"), coords="x"), "the model has 1"),
        (lambda: bk.Model("z + t ~ 1", DATA, coords=XY, field=bk.Nonstationary()), "one response"),
        (lambda: model(bk.Nonstationary()).fit("reml"), "empirical_bayes"),
        (lambda: model(bk.Exponential()).fit().local_parameters(NEW), "no Nonstationary term"),
    ],
)
def test_what_cannot_be_done_is_refused(make, message):
    with pytest.raises(bk.InputError, match=message):
        make()
