"""The parts of the evidence benchmarks that judge the library, against independent calculations."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from scipy.spatial.distance import cdist

import bayeskrig as bk


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module


def test_exact_scores_agree_with_a_simulated_field(load):
    designs, rng = load("experiments.designs"), np.random.default_rng(0)
    case = designs.experiment_2((10, 1), 25, rng)
    wrong, root = np.exp(-cdist(case.places, case.places)), np.linalg.cholesky(case.covariance)
    exact, simulated = [], []
    for _ in range(40):
        field = root @ rng.standard_normal((len(root), 25))
        values = field[:25] + rng.normal(0, 0.2, (25, 25))
        drawn = designs.Replicate(**{**vars(case), "values": values})
        (mean, sd), score = drawn.krige(wrong, 0.04, values), drawn.score_covariance(wrong, 0.04)
        exact.append([score["AMSPE"], score["coverage"]])
        simulated.append([np.mean((mean - field[25:]) ** 2), np.mean(abs(mean - field[25:]) < 1.96 * sd)])
    assert_allclose(np.mean(exact, axis=0), np.mean(simulated, axis=0), rtol=0.02)


def test_presmoothing_is_scipys_spline_by_gcv(load):
    rng, sites, new = np.random.default_rng(0), np.linspace(0, 8, 20), np.linspace(0, 8, 33)
    values = np.sin(sites) + rng.normal(0, 0.3, 20)
    found = load("experiments.baselines").presmooth(sites[:, None], values[:, None], new[:, None])
    assert_allclose(found[:, 0], make_smoothing_spline(sites, values)(new), atol=0.03)


def test_the_baselines_have_their_known_limits(load):
    baselines = load("experiments.baselines")
    case = load("experiments.designs").experiment_1((2, 0.5), 50, np.random.default_rng(0))
    scatter, sites, none = case.values @ case.values.T / 50, case.places[:20], np.zeros((20, 0))
    found = np.exp(baselines.maximum_likelihood(cdist(sites, sites), scatter, none, none, np.zeros(3)))
    fitted = case.model(bk.Exponential()).fit("ml").params
    names = ("exponential_variance", "exponential_range", "noise_variance")
    assert_allclose(found, [fitted[name] for name in names], rtol=0.01)
    # Without a penalty, Method I is probabilistic principal components.
    (loadings,), (noise,) = baselines.reduced_ecm(case.values, np.zeros((1, 20)), 2)
    values = np.linalg.eigvalsh(scatter)
    assert noise == pytest.approx(values[:-2].mean())
    assert_allclose(np.linalg.eigvalsh(loadings.T @ loadings) + noise, values[-2:])


def test_the_rank_test_has_its_size_and_notices_narrow_draws(load):
    calibration, rng = load("calibration"), np.random.default_rng(0)

    def p_value(width):
        draws = rng.normal(0, width, (200, 19))
        return calibration.uniformity((draws < rng.normal(size=(200, 1))).sum(axis=1), 19, 300)

    assert np.mean([p_value(1.0) < 0.2 for _ in range(150)]) == pytest.approx(0.2, abs=0.1)
    assert p_value(0.6) < 0.01
