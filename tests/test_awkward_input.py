"""Inputs that trip up kriging programs, through every term and both kinds of fit."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayeskrig as bk

# The chains are short, and their convergence is not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore:the sampler has not converged")


class Case(NamedTuple):
    field: object
    responses: tuple[str, ...] = ("a",)
    times: int = 1
    solver: str = "auto"


SMOOTH, BOTH = bk.Gaussian(), ("a", "b")
CASES = {
    "Exponential": Case(bk.Exponential()),
    "Gaussian": Case(SMOOTH),
    "Spherical": Case(bk.Spherical()),
    "Matern": Case(bk.Matern(2.5, anisotropic=True)),
    "Microscale": Case(SMOOTH + bk.Microscale()),
    "Varying": Case(bk.Varying(["1", "w"], SMOOTH)),
    "Persistent": Case(SMOOTH + bk.Persistent(SMOOTH), times=3),
    "EOF": Case(bk.EOF(rank=1, smoothing=1.0) + SMOOTH, times=8),
    "RandomEffects": Case(bk.RandomEffects(), times=8),
    "Separable": Case(bk.Separable(SMOOTH), BOTH),
    "LMC": Case(bk.LMC(SMOOTH), BOTH),
    "MultiMatern": Case(bk.MultiMatern(nu=2.5), BOTH),
    "Convolution": Case(bk.Convolution(), BOTH),
    "Conditional": Case(bk.Conditional(SMOOTH), BOTH),
    "Shifted": Case(bk.Shifted(bk.Separable(SMOOTH)), BOTH),
    "vecchia": Case(bk.Matern(2.5), solver="vecchia"),
    "ar1": Case(bk.RandomEffects(dynamics="ar1"), times=8),
    "Level": Case(bk.Level(dynamics="ar1") + bk.Gaussian(dynamics="ar1"), times=5),
    "Nonstationary": Case(bk.Nonstationary(SMOOTH), times=3),
    "around": Case(bk.RandomEffects(around=SMOOTH, strength=20), times=6),
}
every_term = pytest.mark.parametrize("name", CASES)
both_fits = pytest.mark.parametrize("kind", ["point", "posterior"])


def simulate(sites, times, noise=0.3):
    """Two correlated smooth fields with a trend, a factor and a pattern that recurs."""
    rng = np.random.default_rng(5)
    root = np.linalg.cholesky(np.exp(-cdist(sites, sites, "sqeuclidean") / 0.16) + 1e-12 * np.eye(len(sites)))
    x, y = sites.T
    fixed, tables = {"x": x, "y": y, "w": np.cos(3 * y), "soil": np.where(x > 0.5, "clay", "sand")}, []
    for t in range(times):
        shared, own = (root @ rng.normal(size=(len(sites), 2))).T
        a = 3 + fixed["w"] + (x > 0.5) + shared + 2 * rng.normal() * np.sin(3 * x)
        errors = noise * rng.normal(size=(2, len(sites)))
        tables.append(pd.DataFrame(fixed | {"t": t, "a": a + errors[0], "b": shared + own + errors[1]}))
    return pd.concat(tables, ignore_index=True)


SITES = np.random.default_rng(1).uniform(size=(30, 2))
NEW = simulate(np.random.default_rng(2).uniform(0.2, 0.8, (6, 2)), 1)


def data_of(name):
    """The last site is the first again, with other values."""
    return simulate(np.vstack([SITES, SITES[:1]]), CASES[name].times)


def model_of(name, data, transform="", **options):
    case = CASES[name]
    left = " + ".join(f"{transform}({response})" for response in case.responses)
    time = "t" if case.times > 1 else None
    options |= {"time": time, "field": case.field, "solver": case.solver}
    return bk.Model(f"{left} ~ w + soil", data, coords=("x", "y"), **options)


def fit_both(model, draws=20):
    point = model.fit()
    sampling = {"draws": draws, "tune": 30, "chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
    return {"point": point, "posterior": model.sample(init=point, maxdepth=4, **sampling)}


@cache
def fits_of(name):
    return fit_both(model_of(name, data_of(name)), draws=60)


def in_other_units(table, factor):
    return table.assign(x=table.x * 1e6 + 4e6, y=table.y * 1e6 + 4e6, a=table.a * factor, b=table.b * factor)


def test_the_cases_cover_every_public_term():
    from bayeskrig.terms.base import Term

    public = {name: getattr(bk, name) for name in bk.__all__}
    terms = {name for name, cls in public.items() if isinstance(cls, type) and issubclass(cls, Term)}
    # Areal terms have no coordinates. tests/data/test_regions.py has their awkward input.
    # Those for whole records need long series, which tests/terms/test_space_time.py has.
    assert terms - {"BYM2", "Leroux", "SpaceTime", "Volatile"} < {*CASES}


@every_term
@pytest.mark.parametrize("factor", [1e-6, 1e9])
def test_units_order_empty_rows_and_rounded_sites_change_no_prediction(name, factor):
    data = data_of(name)
    data.loc[data.index % 31 == 30, "x"] += 1e-12
    empty = pd.concat([data.assign(x=data.x + 3)[:1], data.assign(t=99)]).assign(a=np.nan, b=np.nan)
    model = model_of(name, in_other_units(pd.concat([data, empty]).sample(frac=1, random_state=0), factor))
    fits = fit_both(model, draws=60) if factor > 1 else {"point": model.fit()}
    for kind, fit in fits.items():
        expected, found = fits_of(name)[kind].predict(NEW), fit.predict(in_other_units(NEW, 1)) / factor
        # Two short chains agree only to within their Monte Carlo error.
        tolerance = 2e-3 if kind == "point" else 0.6
        for statistic in ("mean", "sd"):
            assert np.abs((found[statistic].values - expected[statistic]) / expected["sd"]).max() < tolerance


@every_term
@pytest.mark.filterwarnings("ignore:rows 0, 30 have the same value")
def test_a_site_measured_twice_counts_as_the_mean_of_its_values(name):
    data, fit = data_of(name), fits_of(name)["point"]
    averaged = data.assign(**data.groupby(["x", "t"])[["a", "b"]].transform("mean"))
    assert not averaged.equals(data)
    found, expected = (fit.condition(table).predict(data[:1])["mean"].values for table in (averaged, data))
    assert found == pytest.approx(expected)
    assert fit.condition(data[data.index % 31 < 30]).predict(data[:1])["mean"].values != pytest.approx(
        expected
    )


@every_term
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.assign(x=0.5, y=0.5), "one site"),
        (lambda data: data[:0], "0 rows"),
        (lambda data: data[:1], "1 row"),
        (lambda data: data[:2], "2 rows"),
        (lambda data: data.assign(a=2.0), "'a' is constant"),
        (lambda data: data.assign(y=data.y.mask(data.index == 3, np.inf)), "'y' .* row 3"),
        (lambda data: data.assign(w=data.w.mask(data.index == 3)), "'w' .* row 3"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused_with_the_cause(name, spoil, message):
    with pytest.raises(bk.InputError, match=message):
        model_of(name, spoil(data_of(name)))


@every_term
@both_fits
def test_a_bad_target_is_nan_and_spoils_no_other(name, kind):
    fit = fits_of(name)[kind]
    new = NEW.assign(x=NEW.x.mask(NEW.index == 0, np.inf), w=NEW.w.mask(NEW.index == 1))
    with pytest.warns(bk.KrigingWarning, match="is missing or infinite in row [01]"):
        found = fit.predict(new).to_dataarray().values
    assert np.isnan(found[:, :2]).all()
    assert found[:, 2:] == pytest.approx(fit.predict(NEW).to_dataarray().values[:, 2:])
    with pytest.warns(bk.KrigingWarning, match="is missing or infinite in row [01]"):
        assert fit.predict(new[:2]).to_dataarray().isnull().all()
    with pytest.warns(bk.KrigingWarning, match="is missing or infinite in row [01]"):
        assert fit.simulate(new[:2], 2).isnull().all()


@every_term
@both_fits
def test_targets_in_other_units_are_doubted(name, kind):
    with pytest.warns(bk.KrigingWarning, match="far from the data"):
        found = fits_of(name)[kind].predict(NEW.assign(x=1000 * NEW.x, y=1000 * NEW.y))
    assert np.isfinite(found.to_dataarray()).all()


@pytest.mark.parametrize("west", [5, -105])
def test_longitude_and_latitude_swapped_are_doubted(west):
    data = data_of("Exponential").eval(f"x = x + {west}").eval("y = y + 45")
    fit = model_of("Exponential", data, crs="EPSG:4326").fit()
    with pytest.warns(bk.KrigingWarning, match="far from the data"):
        fit.predict(data.rename(columns={"x": "y", "y": "x"}))
    with pytest.raises(bk.InputError, match="expects degrees"):
        model_of("Exponential", in_other_units(data, 1), crs="EPSG:4326")


@every_term
@both_fits
def test_at_data_sites_an_observation_adds_exactly_the_measurement_error(name, kind):
    fit, sites = fits_of(name)[kind], data_of(name)[:5]
    latent, observed = (fit.predict(sites, target=target) for target in ("latent", "observed"))
    if kind == "point":
        noise = fit.params["noise_variance"]
    else:
        noise = fit.idata["posterior"]["noise_variance"].mean(("chain", "draw")).values
    assert observed["mean"].values == pytest.approx(latent["mean"].values)
    assert (observed["sd"] ** 2 - latent["sd"] ** 2).values == pytest.approx(
        np.broadcast_to(noise, latent["sd"].shape)
    )


@every_term
@both_fits
def test_factor_levels_in_new_data(name, kind):
    fit, sandy = fits_of(name)[kind], (NEW.soil == "sand").to_numpy()
    assert 0 < sandy.sum() < len(NEW)
    assert fit.predict(NEW[sandy])["mean"].values == pytest.approx(fit.predict(NEW)["mean"].values[sandy])
    with pytest.raises(bk.InputError, match="level 'peat'"):
        fit.predict(NEW.assign(soil="peat"))
    with pytest.raises(bk.InputError, match="no column 'soil'"):
        fit.predict(NEW.drop(columns="soil"))


@every_term
@pytest.mark.filterwarnings("ignore:the .* fit did not converge")
def test_tight_clusters_under_a_smooth_kernel_without_noise_predict_soundly(name):
    clusters = np.repeat(SITES[:10], 3, axis=0) + 1e-6 * np.random.default_rng(3).normal(size=(30, 2))
    data = simulate(clusters, CASES[name].times, noise=0.0)
    for fit in fit_both(model_of(name, data, noise=bk.Noise(variance=0.0))).values():
        found = fit.predict(pd.concat([data[:30], NEW]))
        assert np.isfinite(found.to_dataarray()).all()
        assert (found["sd"] >= 0).all()
        assert found["mean"].values.reshape(36, -1)[:30, 0] == pytest.approx(data.a[:30], abs=0.02)


def test_a_probit_fit_ignores_units_order_and_empty_rows_and_isolates_a_bad_target():
    data = data_of("Exponential").assign(wet=lambda table: (table.b > table.b.median()) * 1.0)
    moved = pd.concat([in_other_units(data, 1), data[:2].assign(wet=np.nan)]).sample(frac=1, random_state=0)
    plain, other = (bk.Model("wet ~ w", t, coords=("x", "y"), family="probit").fit() for t in (data, moved))
    new = in_other_units(NEW, 1).assign(w=NEW.w.mask(NEW.index == 0))
    with pytest.warns(bk.KrigingWarning, match="is missing or infinite in row 0"):
        found = other.predict(new).to_dataarray().values
    assert np.isnan(found[:, 0]).all()
    assert found[:, 1:] == pytest.approx(plain.predict(NEW).to_dataarray().values[:, 1:], abs=2e-3)


# The way back to the data's scale comes after kriging, so one term for each kind of solver is enough.
@pytest.mark.parametrize(
    ("name", "transform"),
    [("Exponential", "log1p"), ("EOF", "sqrt"), ("RandomEffects", "log1p"), ("Separable", "sqrt")],
)
def test_skewed_values_with_many_zeros_get_no_negative_bound(name, transform):
    data = data_of(name)
    data[["a", "b"]] = (data[["a", "b"]] - data[["a", "b"]].median()).clip(lower=0) ** 2
    for fit in fit_both(model_of(name, data, transform)).values():
        assert fit.predict(data[:30], target="observed")["lower"].min() < 0
        found = fit.predict(data[:30], target="observed", scale="data")
        assert found.to_dataarray().min() == 0
        assert (found["lower"] <= found["upper"]).all()
        assert fit.simulate(NEW, 20, target="observed", scale="data", random_seed=0).min() >= 0


@pytest.mark.filterwarnings("ignore:sites have lasting effects")
def test_a_basis_nearly_as_large_as_the_network_keeps_its_field_under_cross_validation():
    rng, times = np.random.default_rng(0), 30
    sites = rng.random((80, 2))
    field = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.7)) @ rng.normal(size=(80, times))
    values = field + 0.15 * rng.normal(size=(80, 1)) + 0.05 * rng.normal(size=(80, times))
    data = pd.DataFrame(np.repeat(sites, times, axis=0), columns=["x", "y"])
    data = data.assign(t=np.tile(range(times), 80), z=values.ravel())
    train, test, basis = data[: 60 * times], data[60 * times :], bk.MultiResolution(44)
    tuned, plain = (
        bk.Model("z ~ 1", train, coords=("x", "y"), time="t", field=bk.RandomEffects(basis, penalty)).fit()
        for penalty in ("cv", 0.0)
    )
    assert bk.compare(tuned, test).rmse.item() < 1.05 * bk.compare(plain, test).rmse.item()
