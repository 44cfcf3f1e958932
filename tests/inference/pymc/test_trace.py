"""From a graph, through PyMC's own functions, back to a posterior."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayeskrig as bk
from tests.inference.pymc import cases

pytestmark = pytest.mark.filterwarnings("ignore:the sampler has not converged")

MEUSE, XY = bk.datasets.meuse(), ("x", "y")
DATA, NEW = MEUSE[::3], MEUSE[2::21]
QUIET = {"random_seed": 1, "progressbar": False}


def meuse(formula="log(zinc) ~ sqrt(dist)", data=DATA, **options):
    return bk.Model(formula, data, coords=XY, **options)


def from_the_prior(graph, draws=30):
    """A trace in PyMC's own form, without the cost of compiling a sampler."""
    tree = pm.sample_prior_predictive(draws, graph, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"})
    tree["posterior"] = tree["prior"].copy()
    return tree


@pytest.fixture(scope="module")
def extended():
    model = meuse()
    with model.to_pymc() as graph:
        pm.Normal("survey", pm.math.log(graph["exponential_range"]), 0.01, observed=np.log(700))
        pm.Deterministic("practical_range", 3 * graph["exponential_range"])
        trace = pm.sample(600, tune=400, chains=2, cores=1, target_accept=0.95, **QUIET)
    return model, trace, model.from_trace(trace)


def test_a_firm_observation_of_the_range_gives_the_map_of_a_fixed_range(extended):
    found = extended[2].predict(NEW)
    expected = meuse(field=bk.Exponential(range=700)).sample(**QUIET).predict(NEW)
    assert abs((found["mean"] - expected["mean"]) / expected["sd"]).max() < 0.15
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.1)


def test_the_posterior_keeps_the_users_variables_and_the_samplers_statistics(extended):
    _, trace, posterior = extended
    assert posterior.summary().loc["practical_range", "mean"] == pytest.approx(2100, rel=0.01)
    np.testing.assert_array_equal(posterior.idata["posterior"]["beta"], trace["posterior"]["beta"])
    np.testing.assert_array_equal(posterior.idata["sample_stats"]["energy"], trace["sample_stats"]["energy"])
    assert "beta_standard" not in posterior.idata["posterior"]
    diverged = int(trace["sample_stats"]["diverging"].sum())
    assert f"from your own PyMC model, of which {diverged} diverged" in posterior._repr_html_()


def test_it_saves_reports_and_is_conditioned(extended, tmp_path):
    posterior = extended[2]
    posterior.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bk.load(tmp_path / "fit.nc").predict(NEW), posterior.predict(NEW))
    posterior.report(tmp_path / "report.html")
    assert "practical_range" in (tmp_path / "report.html").read_text()
    xr.testing.assert_allclose(posterior.condition(DATA).predict(NEW), posterior.predict(NEW))
    assert np.isfinite(posterior.loo().elpd)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: meuse("log(zinc) ~ elev"), "coefficients"),
        (lambda: meuse("log(lead) ~ sqrt(dist)"), "another model"),
        (lambda: meuse(data=MEUSE[1::3]), "another model"),
        (lambda: meuse(field=bk.Exponential(range=300)), "another model"),
        (lambda: meuse(field=bk.Gaussian()), "another model"),
    ],
)
def test_the_trace_of_another_model_is_refused_before_any_fit(extended, other, message, monkeypatch):
    monkeypatch.delattr(bk.Model, "fit")
    with pytest.raises(bk.InputError, match=message):
        other().from_trace(extended[1])


def test_what_is_no_whole_trace_is_refused(extended):
    model, trace, _ = extended
    short = xr.DataTree.from_dict({"posterior": trace["posterior"].to_dataset().drop_vars("noise_variance")})
    for given, message in (
        ({}, "is a dict"),
        (trace.isel(chain=0), "chain and draw"),
        (short, "noise_variance"),
    ):
        with pytest.raises(bk.InputError, match=message):
            model.from_trace(given)


def test_a_parameter_that_was_set_by_do_is_read_from_the_constants():
    model = meuse()
    trace = from_the_prior(pm.do(model.to_pymc(), {"exponential_range": 450.0}))
    assert (found := model.from_trace(trace))._result.draws["exponential_range"].tolist() == [[450.0] * 30]
    assert "stuck" not in str(found)


@pytest.fixture(scope="module")
def drawn():
    model = meuse(field=bk.Exponential(0.5, 400), noise=bk.Noise(0.3))
    with model.to_pymc(observed=False) as graph:
        pm.Normal("observed", graph["latent"], 100, observed=np.zeros(len(DATA)))
    trace = from_the_prior(graph)
    return trace["posterior"], model.from_trace(trace)


class TestOwnLikelihood:
    def test_predictions_are_simple_kriging_of_each_drawn_field(self, drawn):
        draws, posterior = drawn
        (old, new), design = (
            (t[list(XY)].to_numpy() for t in (DATA, NEW)),
            lambda t: np.c_[t.dist**0, t.dist**0.5],
        )
        own, cross = (0.5 * np.exp(-np.linalg.norm(old - x[:, None], axis=2) / 400) for x in (old, new))
        beta, weights = draws["beta"].values[0].T, np.linalg.solve(own, cross.T).T
        means = design(NEW) @ beta + weights @ (draws["latent"].values[0].T - design(DATA) @ beta)
        variance = 0.5 - (weights * cross).sum(axis=1) + means.var(axis=1)
        found = posterior.predict(NEW)
        np.testing.assert_allclose(found["mean"], means.mean(axis=1), rtol=1e-5)
        np.testing.assert_allclose(found["sd"] ** 2, variance, rtol=1e-5)
        np.testing.assert_allclose(
            posterior.predict(NEW, target="observed")["sd"] ** 2, variance + 0.3, rtol=1e-5
        )

    def test_simulations_pass_through_the_drawn_values(self, drawn):
        draws, posterior = drawn
        found = posterior.simulate(DATA[:1], 30, random_seed=0).values.ravel()
        np.testing.assert_allclose(np.sort(found), np.sort(draws["latent"].values[0, :, 0]), atol=1e-2)

    def test_it_saves_and_reports_but_claims_nothing_of_the_likelihood(self, drawn, tmp_path):
        drawn[1].save(tmp_path / "fit.nc")
        posterior = bk.load(tmp_path / "fit.nc")
        xr.testing.assert_identical(posterior.predict(NEW), drawn[1].predict(NEW))
        posterior.report(tmp_path / "report.html")
        assert "Calibration" not in (tmp_path / "report.html").read_text()
        for call in (posterior.loo, posterior.simulate_data, posterior.sensitivity):
            with pytest.raises(bk.InputError, match="likelihood of your own"):
                call()


@pytest.mark.parametrize("name", ["eof", "random_effects"])
def test_pymcs_own_tools_work_on_the_learnt_covariances(name):
    model, quick = cases.model(name), {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    graph = model.to_pymc()
    assert ("eof_eigenfunction" if name == "eof" else "random_effects_M") in pm.model_to_graphviz(
        graph
    ).source
    trace = from_the_prior(
        pm.do(graph, {"noise_variance": np.full(graph["noise_variance"].type.shape, 0.1)}), 4
    )
    trace["posterior"]["noise_variance"] = trace["constant_data"]["noise_variance"].expand_dims(
        chain=[0], draw=range(4)
    )
    found = pm.sample_posterior_predictive(trace, graph, **QUIET, **quick)["posterior_predictive"]["observed"]
    assert found.shape == (1, 4, len(model._bound.observations))
    assert np.isfinite(found).all()


def test_kept_scores_make_up_the_latent_values():
    model = bk.Model(
        "log(a) ~ 0", data := cases.data(12, 8, 0.8), coords=XY, time="day", field=bk.EOF(2, 8.0)
    )
    draws = from_the_prior(model.to_pymc(latent=True), 3)["posterior"]
    site = xr.DataArray(model._bound.observations.site, dims="observation")
    parts = draws["eof_eigenfunction"].isel(site=site) * draws["eof_score"].sel(time=site.copy(data=data.day))
    np.testing.assert_allclose(parts.sum("component"), draws["latent"], atol=1e-10)


def test_pymc_and_the_default_sampler_agree():
    model = meuse()
    default, graph = (
        model.sample(**QUIET),
        model.sample(600, chains=2, cores=1, sampler="pymc", target_accept=0.95, **QUIET),
    )
    assert graph.idata["sampling"]["sampler"].values.tolist() == ["pymc"]
    assert set(graph.idata["posterior"]) == set(default.idata["posterior"])
    first, second = (az.summary(fit.idata, round_to="none") for fit in (default, graph))
    assert (abs(first["mean"] - second["mean"]) < 4 * np.hypot(first["mcse_mean"], second["mcse_mean"])).all()
    expected, found = default.predict(NEW), graph.predict(NEW)
    assert abs((found["mean"] - expected["mean"]) / expected["sd"]).max() < 0.1
