"""`modes` against principal components, dense algebra and a known truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import bayeskrig as bk
from bayeskrig.kriging import modes as spectral
from tests import patterns

SHORT = {"chains": 1, "random_seed": 0, "progressbar": False, "cores": 1}
short_chains = pytest.mark.filterwarnings("ignore:the sampler has not converged")
kernel_on_patterns = pytest.mark.filterwarnings("ignore:the fitted covariance gives mode")


def loadings(x, y):
    return np.stack([2 * np.cos(1.5 * x), 1.5 * np.cos(np.pi * y), 0.8 * np.cos(np.pi * x)], axis=-1)


def table(sites=30, times=60, noise=0.02, seed=0):
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.uniform(size=(sites, 2)), columns=["x", "y"]).sort_values("x")
    values = loadings(places.x, places.y) @ rng.normal(size=(3, times)) + rng.normal(0, noise, (sites, times))
    return places.merge(pd.DataFrame({"t": range(times)}), how="cross").assign(z=values.ravel()), values


def model(data, field, formula="z ~ 0", **options):
    return bk.Model(formula, data, coords=("x", "y"), time="t", field=field, **options)


def eigenpairs(covariance, weights, like):
    """By dense algebra, with the signs of the patterns `like`."""
    root = np.sqrt(weights / weights.sum())
    values, vectors = np.linalg.eigh(root[:, None] * covariance * root)
    found = (vectors[:, ::-1][:, : len(like)] / root[:, None]).T
    return values[::-1][: len(like)], found * np.sign((found * like).sum(axis=1, keepdims=True))


def places_of(found):
    return found[["x", "y"]].to_dataframe()


@pytest.fixture(scope="module")
def quiet():
    data, values = table()
    return model(data, bk.RandomEffects(bk.MultiResolution(20))).fit(), data, values


@short_chains
@pytest.mark.parametrize("field", [bk.EOF(3, 1e-4), bk.RandomEffects(bk.MultiResolution(20), 0)], ids=repr)
def test_with_little_noise_they_are_the_principal_components(field):
    data, values = table()
    point = model(data, field).fit()
    for fit, slack in [(point, 0.02), (point.model.sample(200, 100, init=point, **SHORT), 0.15)]:
        found = fit.modes()
        variance, pattern = eigenpairs(values @ values.T / 60, np.ones(30), found["pattern"].values)
        assert_allclose(found["variance"], variance, rtol=slack)
        assert_allclose(found["share"], variance / np.mean(values**2), rtol=slack)
        assert_allclose(found["pattern"], pattern, atol=slack + 0.03)
        # A posterior's patterns are turned by its prior and by Monte Carlo error, and its scores with them.
        axes = pattern if fit is point else found["pattern"].values
        assert_allclose(found["score"], axes @ values / 30, atol=0.03)
        assert_allclose((found["pattern"] ** 2).mean("point"), 1)
        for name in ("pattern", "score", "variance", "share"):
            assert ((found[f"{name}_lower"] < found[name]) & (found[name] < found[f"{name}_upper"])).all()


@pytest.mark.parametrize(
    ("changing", "lasting", "slack"),
    [
        (bk.Exponential(1.0, 0.4) + bk.Microscale(0.1), None, 1e-5),
        (bk.Exponential(1.0, 0.4) + bk.Level(0.5), bk.Persistent(bk.Exponential(0.3, 0.2)), 0.15),
        (bk.Exponential(1.0, 0.4, dynamics="ar1", autocorrelation=0.7), None, 0.15),
    ],
)
def test_patterns_and_scores_agree_with_dense_algebra_under_gaps(changing, lasting, slack):
    data = patterns.simulate(sites=9, times=8).train.sample(frac=0.8, random_state=0)
    fit = model(data, changing + lasting if lasting else changing, "z ~ 1", noise=bk.Noise(0.2)).fit()
    weights = np.arange(1.0, 10)
    found = fit.modes(2, weights=weights, prob=0.9)
    distance = cdist(sites := places_of(found), sites)
    names = {term.label for term in changing.summands}
    within = np.exp(-distance / 0.4) + 0.1 * np.eye(9) * ("microscale" in names) + 0.5 * ("level" in names)
    variance, pattern = eigenpairs(within, weights, found["pattern"].values)
    assert_allclose(found["pattern"], pattern, atol=1e-8)
    assert_allclose(found["variance"], variance)
    if "microscale" not in names:
        assert_allclose(found["share"], variance / (within[0, 0] + 0.2))

    lags = np.abs(np.subtract.outer(range(8), range(8)))
    field = np.kron(within, (0.7 if changing.summands[0].dynamics else 0.0) ** lags)
    whole = field + np.kron(0.3 * np.exp(-distance / 0.2) * bool(lasting), np.ones((8, 8)))
    seen = 8 * cdist(data[["x", "y"]], sites).argmin(axis=1) + data.t.values
    # A very wide prior on the intercept stands for the flat one.
    sigma = whole[np.ix_(seen, seen)] + 0.2 * np.eye(len(data)) + 1e6
    functional = np.kron(pattern * weights / weights.sum(), np.eye(8))
    gain = np.linalg.solve(sigma, (cross := functional @ field[:, seen]).T).T
    sd = np.sqrt(np.diag(functional @ field @ functional.T - gain @ cross.T))
    assert_allclose(found["score"].values.ravel(), gain @ data.z, atol=1e-5)
    assert_allclose((found["score_upper"] - found["score"]).values.ravel(), stats.norm.ppf(0.95) * sd, slack)


@pytest.mark.parametrize("sampled", [False, pytest.param(True, marks=short_chains)])
def test_those_of_a_field_with_lags_are_the_principal_components_of_its_filled_table(sampled):
    data, _ = table(sites=6, times=80, noise=0.3)
    data["z"] = data.groupby("x")["z"].transform(lambda z: z.ewm(alpha=0.5).mean())
    data = data[(data["t"] != 9) & ((data["t"] != 20) | (data["x"] == data["x"].min()))]
    lagged = model(data, bk.SpaceTime(bk.Exponential()), "z ~ 1")
    fit = lagged.sample(draws=50, tune=50, **SHORT) if sampled else lagged.fit()
    found, filled = fit.modes(2).sortby("x"), fit.fill().sortby("x")
    filled = filled["mean"].sel(t=found["t"]).values.T
    filled = filled - filled.mean(axis=1, keepdims=True)
    variance, pattern = eigenpairs(filled @ filled.T / 79, np.ones(6), found["pattern"].values)
    assert_allclose(found["variance"], variance, rtol=0.02)
    assert_allclose(found["share"], variance / np.mean(filled**2), rtol=0.02)
    assert_allclose(found["pattern"], pattern, atol=0.03)
    assert_allclose(found["score"], pattern @ filled / 6, atol=0.2 if sampled else 1e-6)
    width = (found["score_upper"] - found["score_lower"]).isel(mode=0)
    assert width.median() < width.sel(t=20) < 3.92 * variance[0] ** 0.5
    assert_allclose(fit.modes(2, places_of(found))["pattern"], found["pattern"], atol=1e-9)
    later = fit.condition(data[data["t"] > 75]).modes(2)
    assert_allclose(later["score"], found["score"].sel(t=later["t"]), atol=1e-6)


def test_a_point_fits_intervals_cover_a_known_covariance():
    """The lower bound is three standard errors below 95%. benchmarks/modes.py has the posteriors."""
    covered = []
    for seed in range(30):
        data, _ = table(sites=16, times=80, noise=0.2, seed=seed)
        found = model(data, bk.RandomEffects(bk.MultiResolution(12), penalty=0)).fit().modes()
        root = loadings(found["x"].values, found["y"].values)
        variance, pattern = eigenpairs(root @ root.T, np.ones(16), found["pattern"].values)
        truths = {"share": variance / (variance.sum() + 0.04), "pattern": pattern}
        covered.append(
            [((found[f"{k}_lower"] < x) & (x < found[f"{k}_upper"])).mean() for k, x in truths.items()]
        )
    share, pattern = np.mean(covered, axis=0)
    assert share > 0.87
    assert 0.87 < pattern < 0.998


@short_chains
def test_a_posteriors_intervals_are_the_quantiles_of_its_draws():
    data = patterns.simulate(sites=10, times=15).train
    posterior = model(data, bk.Exponential(), "z ~ 1").sample(80, 80, **SHORT)
    found, draws = posterior.modes(1), posterior.idata["posterior"].to_dataset().isel(chain=0)
    distance, each = cdist(sites := places_of(found), sites), []
    for sill, reach, noise in zip(*(draws[name].values for name in posterior.var_names[1:]), strict=True):
        variance, pattern = eigenpairs(sill * np.exp(-distance / reach), np.ones(10), found["pattern"].values)
        each.append([*variance / (sill + noise), *pattern[0]])
    lower, upper = np.quantile(each, [0.025, 0.975], axis=0)
    assert_allclose([*found["share_lower"], *found["pattern_lower"][0]], lower)
    assert_allclose([*found["share_upper"], *found["pattern_upper"][0]], upper)


def test_at_new_places_they_are_the_same_modes(quiet):
    fit = quiet[0]
    own, grid = fit.modes(), xr.Dataset(coords={"y": [0.3, 0.5], "x": [0.3, 0.5, 0.7]})
    assert_allclose(fit.modes(new=places_of(own)[::3])["pattern"], own["pattern"][:, ::3], atol=1e-9)
    found = fit.modes(new=grid)
    assert_allclose(found["share"], own["share"])
    # The true patterns span the fitted ones, here as at the sites.
    mixing = np.linalg.lstsq(loadings(own["x"].values, own["y"].values), own["pattern"].values.T)[0]
    expected = loadings(*np.meshgrid(grid["x"], grid["y"])) @ mixing
    assert_allclose(found["pattern"].transpose("y", "x", "mode"), expected, atol=0.1)


def test_varimax_finds_the_best_rotation_and_keeps_the_field(quiet):
    plain, found = quiet[0].modes(2), quiet[0].modes(2, rotation="varimax")
    before, after = ((x["pattern"] * np.sqrt(x["variance"])).values.T for x in (plain, found))

    def criterion(loadings, angle=0.0):
        turned = loadings @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        return (turned**2 / (turned**2).sum(axis=1, keepdims=True)).var(axis=0).sum()

    best = optimize.brute(lambda angle: -criterion(before, angle[0]), [(0, np.pi / 2)], full_output=True)[1]
    assert criterion(after) == pytest.approx(-best, 1e-6)
    assert_allclose(after @ after.T, before @ before.T, atol=1e-9)
    assert_allclose(*(xr.dot(x["pattern"], x["score"], dim="mode") for x in (found, plain)), atol=1e-9)
    assert found["variance"][0] > found["variance"][1]


@pytest.fixture(scope="module")
def cube():
    """Descending latitudes from a pole, longitudes across the date line, land and clouds."""
    rng, lat, lon = (
        np.random.default_rng(1),
        np.arange(90.0, 10, -15),
        np.array([160.0, 170, -180, -170, -160]),
    )
    values = rng.normal(size=(12, 1, 1)) + 0.5 * rng.normal(size=(12, 6, 5))
    values[:, 3, 1] = values[rng.random(values.shape) < 0.1] = np.nan
    coords = {"day": pd.date_range("2000-01-01", periods=12), "lat": ("lat", lat, {"units": "degrees_north"})}
    return xr.Dataset({"z": (("day", "lat", "lon"), values)}, coords | {"lon": lon})


def on_globe(cube):
    place = {"coords": ("lon", "lat"), "crs": "EPSG:4326", "time": "day"}
    return bk.Model("z ~ 1", cube, **place, field=bk.Exponential(1.0, 3000), noise=bk.Noise(0.2)).fit()


@pytest.mark.parametrize("order", [("day", "lat", "lon"), ("lon", "day", "lat")])
@kernel_on_patterns
def test_a_grid_comes_back_as_that_grid_with_cells_weighed_by_area(cube, order, tmp_path):
    fit = on_globe(cube := cube.transpose(*order))
    found, sea = fit.modes(2), cube["z"].notnull().any("day")
    assert found["pattern"].dims == ("mode", *sea.dims)
    assert (found["pattern"].notnull() == sea).all()
    xr.testing.assert_identical(found["lat"], cube["lat"])
    cells = found["pattern"].stack(cell=sea.dims).dropna("cell")
    cells = cells[:, cells["lat"].values < 90]
    places = pd.DataFrame({"lon": cells["lon"].values, "lat": cells["lat"].values})
    areas = np.cos(np.radians(places.lat.values))
    variance, pattern = eigenpairs(fit.covariance(places).values, areas, cells.values)
    assert_allclose(cells, pattern, atol=1e-8)
    assert_allclose(found["variance"], variance)
    xr.testing.assert_allclose(fit.modes(2, weights=np.cos(np.radians(cube["lat"]))), found, atol=1e-6)
    assert_allclose((fit.modes(2, weights=None)["pattern"] ** 2).mean(sea.dims), 1)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bk.load(tmp_path / "fit.nc").modes(2), found)
    found.to_netcdf(tmp_path / "modes.nc")
    assert len(bk.plot.modes(found).axes) == 5


@kernel_on_patterns
def test_stations_of_a_dataset_keep_their_labels_and_count_equally():
    data, values = table(sites=8, times=10)
    where = {name: ("station", data[name].values[::-10]) for name in ("x", "y")}
    dataset = xr.Dataset({"z": (("station", "t"), values[::-1])}, where | {"station": list("abcdefgh")})
    field, noise = bk.Exponential(1.0, 0.5), bk.Noise(0.1)
    found, plain = (model(x, field, noise=noise).fit().modes() for x in (dataset, data))
    assert found["station"].values.tolist() == list("abcdefgh")
    assert_allclose(found["pattern"].sortby("x"), plain["pattern"], atol=1e-9)


def test_several_responses_have_joint_modes():
    data, _ = table(sites=12, times=20, noise=0.3)
    data["w"] = table(sites=12, times=20, noise=0.5)[0].z * -2
    fit = model(data, bk.RandomEffects(bk.MultiResolution(5)), "z + w ~ 0").fit()
    found = fit.modes(2)
    assert found["pattern"].dims == ("mode", "point", "response")
    covariance = fit.covariance(places_of(found)).transpose("point", "response", "other_point", ...)
    flat = found["pattern"].values.reshape(2, -1)
    assert_allclose(flat, eigenpairs(covariance.values.reshape(24, 24), np.ones(24), flat)[1], atol=1e-8)
    assert fit.eigenfunctions()["mean"].dims == ("component", "point", "response")
    assert len(bk.plot.modes(fit.modes(2)).axes) == 7


def test_the_processes_of_an_lmc_keep_their_own_links_between_times():
    """With independent responses, the first mode is that of the larger one alone."""
    data = table(sites=8, times=6, noise=0.3)[0].assign(w=lambda x: x.z[::-1].values)
    lasting = bk.Exponential(range=0.5, dynamics="ar1", autocorrelation=0.8)
    field = bk.LMC([lasting, bk.Exponential(range=0.5)], covariance=[[1, 0], [0, 4]])
    joint = model(data, field, "w + z ~ 0", noise=bk.Noise(1.0)).fit().modes(1)
    alone = model(data, bk.Exponential(4.0, 0.5), noise=bk.Noise(1.0)).fit().modes(1)
    assert_allclose(np.sqrt(2) * joint["score"], alone["score"], atol=1e-8)


def test_a_conditioned_fit_keeps_its_patterns_and_scores_the_new_times(quiet):
    fit, data, _ = quiet
    later = fit.condition(data[data.t < 5].assign(t=lambda x: x.t + 100, z=lambda x: -x.z))
    found, own = later.modes(), fit.modes()
    assert found["t"].values.tolist() == list(range(100, 105))
    assert_allclose(found["pattern"], own["pattern"])
    assert_allclose(found["score"], -own["score"][:, :5], atol=1e-9)
    assert_allclose(later.scores()["mean"], -fit.scores()["mean"][:, :5], atol=1e-9)
    eof = model(data, bk.EOF(2, 0.1)).fit()
    assert_allclose(eof.condition(data[data.t < 5]).scores()["mean"], eof.scores()["mean"][:, :5], atol=1e-9)


def test_random_effects_have_eigenfunctions_and_scores(quiet):
    fit, _, _ = quiet
    functions, scores = fit.eigenfunctions(), fit.scores()
    mean, rank = functions["mean"].values, int(fit.params["random_effects_rank"])
    variance = fit.params["random_effects_eigenvalues"][:rank] / 30
    white = fit.params["microscale_variance"] * np.eye(30)
    assert_allclose(mean.T * variance @ mean + white, fit.covariance(places_of(functions)), atol=1e-8)
    field = fit.predict(places_of(functions))["mean"].values
    assert_allclose(mean.T @ scores["mean"].values, field, atol=0.1)


def test_a_covariance_that_is_shrunk_all_the_way_has_its_kernels_eigenfunctions():
    data = patterns.simulate(sites=12, times=10, shape="none").train
    fit = model(data, bk.RandomEffects(around=bk.Exponential()), "z ~ 1").fit()
    assert "random_effects_strength" not in fit.params
    assert_allclose(fit.eigenfunctions()["mean"][:3], fit.modes()["pattern"], atol=1e-8)
    assert fit.scores()["mean"].shape == (10, 10)


def test_many_sites_need_no_matrix_between_them(monkeypatch):
    """A square grid also has a pair of equal eigenvalues, which Lanczos's method might take for one."""
    axis = np.linspace(0, 1, 24)
    cube = xr.Dataset(
        {"z": (("t", "y", "x"), np.random.default_rng(0).normal(size=(2, 24, 24)))}, {"x": axis, "y": axis}
    )
    fit = model(cube, bk.Exponential(1.0, 0.3), noise=bk.Noise(0.1)).fit()
    places = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    expected = np.linalg.eigvalsh(np.exp(-cdist(places, places) / 0.3) / 576)[:-4:-1]
    assert_allclose(fit.modes()["variance"], expected)
    monkeypatch.setattr(spectral, "_MOST_DENSE", 300)
    assert_allclose(fit.modes()["variance"], expected, rtol=0.01)


@kernel_on_patterns
def test_the_bands_of_scores_allow_for_vecchias_approximation():
    data = table(sites=200, times=6, noise=0.3)[0]
    exact, near = (
        model(data, bk.Exponential(2.0, 0.5), noise=bk.Noise(0.1), solver=solver).fit().modes(2)
        for solver in ("exact", "vecchia")
    )
    assert_allclose(near["score"], exact["score"], atol=0.1)
    assert ((near["score_lower"] < exact["score"]) & (exact["score"] < near["score_upper"])).mean() > 0.8


def test_regions_counts_and_varying_coefficients_have_modes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"area": np.repeat(list("abcde"), 8), "t": np.tile(range(8), 5), "n": rng.poisson(9, 40)}
    )
    field = bk.Leroux("area", [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e")], sd=0.3, rho=0.9)
    found = bk.Model("n ~ 1", data, time="t", field=field, family="poisson").fit().modes(2)
    assert sorted(found["area"].values) == list("abcde")
    assert_allclose(np.abs(found["pattern"][0]), 1, atol=1e-6)
    assert len(bk.plot.modes(found).axes) == 5
    data = table(sites=6, times=5)[0].assign(u=lambda x: x.x + x.t - 2)
    field = bk.Varying("u", bk.Exponential(1.0, 1e6))
    found = model(data, field, noise=bk.Noise(0.1)).fit().modes(1)
    assert_allclose(found["pattern"][0], found["x"] / np.sqrt((found["x"] ** 2).mean()), atol=1e-4)


def test_a_low_rank_gives_fewer_modes_and_none_is_refused(quiet):
    data = quiet[1]
    assert model(data, bk.EOF(2, 0.1)).fit().modes(5).sizes["mode"] == 2
    with pytest.raises(bk.InputError, match="no pattern that changes with time"):
        model(data, bk.EOF(0)).fit().modes()
    with pytest.raises(bk.InputError, match="the model has none"):
        bk.Model("z ~ 1", data[data.t == 0], coords=("x", "y"), field=bk.Exponential(1.0, 1.0)).fit().modes()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"n": 0}, "n is 0"),
        ({"rotation": "promax"}, "varimax"),
        ({"prob": 95}, "prob"),
        ({"weights": "areas"}, "weights is 'areas'"),
        ({"weights": np.ones(29)}, "'point': 30"),
        ({"weights": xr.DataArray(np.ones(3), dims="other")}, "'point': 30"),
        ({"weights": np.r_[-1, np.ones(29)]}, "at least 0"),
        ({"weights": np.r_[np.nan, np.ones(29)]}, "finite"),
    ],
)
def test_bad_arguments_are_named(quiet, given, message):
    with pytest.raises(bk.InputError, match=message):
        quiet[0].modes(**given)


def test_a_field_that_misses_the_large_patterns_says_so():
    data, _ = table(noise=0.3)
    with pytest.warns(bk.KrigingWarning, match="misses the data's large patterns"):
        model(data, bk.Exponential(range=0.1)).fit().modes()
    model(data, bk.EOF(3, 0.1)).fit().modes()
