"""`effect`, `residuals`, their plots, and cross-validation on folds of the user's own."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import cdist

import bayeskrig as bk
from tests.terms.test_effects import XY, survey

KNOWN = {"coords": XY, "field": bk.Exponential(0.3, 0.4), "noise": bk.Noise(0.1)}


def covariance(table):
    return 0.3 * np.exp(-cdist(table[list(XY)], table[list(XY)]) / 0.4) + 0.1 * np.eye(len(table))


@pytest.fixture(scope="module")
def counts():
    return bk.Model("count ~ s(depth) + (1|boat)", survey(200, 1), coords=XY, family="poisson").fit()


def test_an_effect_is_the_line_of_generalised_least_squares():
    table, at = survey(41, 1), np.array([0.5, 2.0])
    found = bk.Model("z ~ I(depth**2) + w", table, **KNOWN).fit().effect("depth", at)
    design = np.column_stack([np.ones(41), table["depth"] ** 2, table["w"]])
    weighted, new = np.linalg.solve(covariance(table), design), [[1, x**2, table["w"].median()] for x in at]
    spread = np.linalg.inv(design.T @ weighted)
    np.testing.assert_allclose(found["mean"], new @ spread @ weighted.T @ table["z"])
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(new @ spread @ np.transpose(new)))
    assert found["depth"].values.tolist() == at.tolist()


def test_the_effects_of_a_smooth_and_of_a_group_are_the_true_ones(counts):
    curve, boats = counts.effect("depth", scale="link"), counts.effect("boat", scale="link")
    error = curve["mean"] - np.sin(2 * curve["depth"])
    assert float(error.std()) < 0.12
    assert (abs(error - 1.2) < 2 * curve["sd"]).all()
    assert boats["boat"].values.tolist() == list("abcdef")
    np.testing.assert_allclose(np.diff(boats["mean"]), np.diff(counts.params["1|boat"]), atol=1e-6)
    np.testing.assert_allclose(counts.effect("depth")["upper"], np.exp(curve["upper"]))
    with pytest.raises(bk.InputError, match=r"'dept' is no covariate.*'depth'"):
        counts.effect("dept")


def test_gaussian_residuals_are_the_standardised_errors_of_refits():
    table = survey(20, 1)
    found = (
        bk.Model("z ~ depth + (1|boat)", table, **KNOWN, priors={"1|boat_variance": 0.4}).fit().residuals()
    )
    for row in (0, 7):
        model = bk.Model("z ~ depth + (1|boat)", table.drop(row), **KNOWN, priors={"1|boat_variance": 0.4})
        left = model.fit().predict(table.loc[[row]], target="observed")
        assert found[row].item() == pytest.approx(((table["z"][row] - left["mean"]) / left["sd"]).item())
    np.testing.assert_array_equal(found["x"], table["x"])


def test_residuals_of_counts_are_normal_unless_a_covariate_is_missing(counts):
    table, found = counts.model.data, counts.residuals()
    assert stats.kstest(found, "norm").pvalue > 0.05
    wrong = bk.Model("count ~ 1", table, coords=XY, family="poisson").fit().residuals()
    right, wrong = (np.corrcoef(x, np.sin(2 * table["depth"]))[0, 1] for x in (found, wrong))
    assert abs(right) < 0.15 < 0.4 < wrong


def test_plots_draw_the_effects_and_the_residuals_of_the_chosen_response():
    table = survey(15, 3).assign(time=lambda t: pd.Timestamp("2020-01-01") + pd.to_timedelta(t["time"], "D"))
    fit = bk.Model(["w ~ 1", "z ~ depth + boat"], table, coords=XY, time="time", field=bk.Exponential()).fit()
    for name in ("depth", "boat"):
        line = bk.plot.effect(fit, name, response="z", ax=Figure().subplots()).lines[0]
        np.testing.assert_allclose(line.get_ydata(), fit.effect(name)["median"].sel(response="z"))
    for against in ("normal", "predicted", "time", "boat", "count"):
        ax = bk.plot.residuals(fit, against, response="z", ax=Figure().subplots())
        dots = next(line for line in ax.lines if line.get_marker() == ".")
        np.testing.assert_allclose(np.sort(dots.get_ydata()), np.sort(fit.residuals()[45:]))
    assert len(bk.plot.residuals(fit, "map", ax=Figure().subplots()).collections[0].get_array()) == 15


def test_folds_of_your_own_are_held_out_in_turn():
    table = survey(30, 1).assign(fold=np.tile(["b", "a", None], 10))
    model = bk.Model("z ~ depth", table, **KNOWN)
    fits = {x: bk.Model("z ~ depth", table[table["fold"] != x], **KNOWN).fit() for x in "ab"}
    expected = [bk.compare(fit, table[table["fold"] == x])["crps"].item() for x, fit in fits.items()]
    for folds in ("fold", table["fold"].tolist(), table["fold"][::-1]):
        found = bk.cross_validate(model, folds)
        assert [one["z"]["crps"] for one in found.attrs["folds"]] == pytest.approx(expected)
    for folds, message in [([1, 2], "30 rows"), ([1] * 30, "two labels"), ("fol", "no column 'fol'")]:
        with pytest.raises(bk.InputError, match=message):
            bk.cross_validate(model, folds)


@pytest.mark.parametrize("term", ["kind", "I(kind == 'rare')", "(1|kind)"])
def test_a_rare_level_stays_in_training(term):
    table, folds = survey(30, 1).assign(kind=["rare"] + ["usual"] * 29), np.arange(30) % 3
    model = bk.Model(f"z ~ depth + {term}", table, **KNOWN)
    with pytest.warns(bk.KrigingWarning, match="row 0 .* not held out"):
        found = bk.cross_validate(model, folds)
    assert found.equals(bk.cross_validate(model, np.where(np.arange(30), folds, np.nan)))
