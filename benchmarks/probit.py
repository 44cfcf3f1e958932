"""Calibration and convergence of probit fits, on data simulated from known parameters.

python benchmarks/probit.py [--sites 100] [--replicates 30] [--part calibration|convergence]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtr, ndtri

import bayeskrig as bk

VARIANCE, RANGE, CORRELATION, TARGETS = 2.0, 0.2, 0.7, 300
QUIET = {"cores": 1, "progressbar": False}


def simulate(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Outcomes `z` with their probabilities `p`, a covariate `u`, and a correlated continuous process `c`."""
    sites, u = rng.random((size, 2)), rng.normal(size=size)
    shared, own = (np.linalg.cholesky(np.exp(-cdist(sites, sites) / RANGE)) @ rng.normal(size=(size, 2))).T
    field = np.sqrt(VARIANCE) * (CORRELATION * shared + np.sqrt(1 - CORRELATION**2) * own)
    p, c = ndtr(-0.3 + 0.8 * u + field), shared + 0.3 * rng.normal(size=size)
    return pd.DataFrame(sites, columns=["x", "y"]).assign(u=u, p=p, c=c, z=rng.random(size) < p)


def slope(table: pd.DataFrame) -> float:
    """Of a probit regression of the outcomes on the forecasts' probits: 1 if they are calibrated."""
    sign, score = 2.0 * table["z"].to_numpy() - 1, ndtri(table["mean"].to_numpy().clip(1e-9, 1 - 1e-9))
    return float(minimize(lambda b: -log_ndtr(sign * (b[0] + b[1] * score)).mean(), [0, 1]).x[1])


def calibration(sites: int, replicates: int, rng: np.random.Generator) -> None:
    forecasts = []
    for replicate in range(replicates):
        data = simulate(sites + TARGETS, rng)
        model, test = bk.Model("z ~ u", data[:sites], coords=("x", "y"), family="probit"), data[sites:]
        with warnings.catch_warnings():
            # One short chain is enough for a prediction, but not for the convergence diagnostics.
            warnings.simplefilter("ignore", bk.KrigingWarning)
            posterior = model.sample(300, chains=1, random_seed=rng, **QUIET)
        for name, fit in {"Laplace": posterior.point, "posterior": posterior}.items():
            found = {key: x.values for key, x in fit.predict(test).items()}
            forecasts.append(test.assign(**found, fit=name, replicate=replicate))
    for name, table in pd.concat(forecasts).groupby("fit"):
        report(str(name), table)


def report(name: str, table: pd.DataFrame) -> None:
    bins = table.groupby(pd.cut(table["mean"], np.linspace(0, 1, 11)), observed=True)
    gaps = bins["z"].mean() - bins["mean"].mean()
    covered = table["p"].between(table["lower"], table["upper"]).groupby(table["replicate"]).mean()
    print(
        f"{name}: Brier score {np.mean((table['mean'] - table['z']) ** 2):.4f}, "
        f"calibration slope {slope(table):.2f} (target 1), "
        f"mean gap to the frequency {np.average(gaps.abs(), weights=bins.size()):.3f} (target 0), "
        f"coverage of the true probability {covered.mean():.3f} ± {covered.sem():.3f} (target 0.95)"
    )


def convergence(sites: int, rng: np.random.Generator) -> None:
    """Default settings, for the outcomes alone and beside the continuous process."""
    data = simulate(sites, rng)
    print(f"truth: variance {VARIANCE}, range {RANGE}, correlation {CORRELATION}, coefficient of u 0.8")
    for formula, field in (("z ~ u", None), (["z ~ u", "c ~ 1"], bk.Separable(bk.Exponential()))):
        model, begun = (
            bk.Model(formula, data, coords=("x", "y"), field=field, family="probit"),
            time.process_time(),
        )
        posterior = model.sample(random_seed=rng, **QUIET)
        seconds, summary = time.process_time() - begun, posterior.summary()
        print(summary.round(3).to_string())
        print(
            f"R-hat {summary['r_hat'].max():.3f} (target 1.01 or less), "
            f"{int(posterior.idata['sample_stats']['diverging'].sum())} divergences (target 0), "
            f"least effective sample size {summary['ess_bulk'].min():.0f}, {seconds:.0f} CPU seconds",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--part", choices=["calibration", "convergence"])
    arguments = parser.parse_args()
    if arguments.part != "calibration":
        convergence(arguments.sites, np.random.default_rng(0))
    if arguments.part != "convergence":
        calibration(arguments.sites, arguments.replicates, np.random.default_rng(1))
