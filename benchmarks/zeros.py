"""Amounts with zeros: a trawl survey's densities and totals, daily rain, and checks of the posterior.

python benchmarks/zeros.py STUDY... [--data FOLDER] [--store FILE]

FOLDER holds pcod.csv, pcod_grid.csv and records/catalonia_rain.csv.gz, whose sources are in
docs/results/zeros.md. FILE takes each result as it is made, and a later run resumes from it. Times are the
processor's. `totals` needs R with the package fmesher.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import replicates
from mesh import Mesh, OnMesh
from scipy.spatial.distance import cdist
from scipy.special import expit

import bayeskrig as bk
from bayeskrig.core.parallel.tasks import at_most

XY = ["x", "y"]
# The bias-corrected totals in the tests of sdmTMB, in tonnes.
SDMTMB = [1037, 1542, 1713, 466, 757, 1335, 1346, 1603, 766]
# The maxima of glmmTMB 1.1.9: the response, the family, the year, whether there is a field, and the value.
GLMMTMB = [
    ("density", "tweedie", 2017, True, -570.185996),
    ("density", "tweedie", 2017, False, -583.225061),
    ("present", "bernoulli", 2017, True, -123.658521),
    ("density", "gamma", 2017, False, -449.173612),
    ("density", "gamma", 2003, True, -505.871947),
]
RAIN: dict[str, dict[str, Any]] = {
    "root": {"formula": "sqrt(rain) ~ 1"},
    "correlated": {"formula": "rain ~ 1", "family": "hurdle_gamma", "field": bk.LMC()},
    "independent": {"formula": "rain ~ 1", "family": "hurdle_gamma"},
    "tweedie": {"formula": "rain ~ 1", "family": "tweedie"},
}
OWN = {
    "gamma": {"alpha": 0.7},
    "tweedie": {"phi": 2.0, "power": 1.5},
    "beta": {"kappa": 4.0},
    "hurdle_gamma": {"alpha": 1.5},
    "hurdle_lognormal": {"sigma": 0.8},
    "hurdle_poisson": {},
    "hurdle_negativebinomial": {"alpha": 1.5},
}


def timed[T](function: Callable[[], T]) -> tuple[T, float]:
    begun = time.process_time()
    return function(), time.process_time() - begun


def pcod(args: Any) -> pd.DataFrame:
    return pd.read_csv(args.data / "pcod.csv").assign(d=lambda tows: np.log(tows.depth) - 5)


def likelihoods(args: Any) -> None:
    tows = pcod(args)
    for response, family, year, spatial, expected in GLMMTMB:
        own = tows[(tows.year == year) & ((tows.density > 0) | (family != "gamma"))]
        field = bk.Exponential() if spatial else bk.Exponential(0.0, 1.0)
        fit = bk.Model(f"{response} ~ d + I(d**2)", own, coords=("X", "Y"), family=family, field=field).fit(
            "ml"
        )
        print(
            family, year, f"{fit.log_likelihood - expected:+.6f}", fit.summary()["estimate"].round(5).tolist()
        )


def held_out(args: Any) -> None:
    tows, families = pcod(args), ["hurdle_gamma", "tweedie", "hurdle_lognormal"][: args.models]

    def one(k: int) -> dict[str, float]:
        formula, train = "density ~ C(year) + s(log(depth))", tows[tows.index % 4 > 0]
        fit, seconds = timed(
            partial(bk.Model(formula, train, coords=("X", "Y"), family=families[k]).fit, cores=1)
        )
        return bk.compare(fit, tows[::4]).iloc[0].to_dict() | {"seconds": seconds}

    print(pd.DataFrame(replicates.run("held out", one, range(len(families)), args.store), families).round(3))


def totals(args: Any) -> None:
    """The mesh and the range are those of sdmTMB's test, whose greatest log-likelihood is -6526.833."""
    kernels = {
        "sdmTMB's mesh": OnMesh(Mesh.around(pcod(args)[["X", "Y"]], cutoff=20, range=3.82)),
        "exponential": bk.Exponential(),
    }

    def one(k: int) -> dict[str, Any]:
        cells, kernel, tows = pd.read_csv(args.data / "pcod_grid.csv"), [*kernels.values()][k], pcod(args)
        field = bk.Persistent(kernel) + kernel
        model = bk.Model(
            "density ~ 0 + C(year)", tows, coords=("X", "Y"), time="year", family="tweedie", field=field
        )
        fit, fitting = timed(model.fit)
        print(model.fit("ml") if args.ml else fit, flush=True)
        found, summing = timed(partial(fit.predict_average, cells, "year", weights=4 / 1000, total=True))
        plain = tows.groupby("year").density.mean() * len(cells) * 4 / 1000
        return found.to_dataframe().to_dict("list") | {
            "tows' mean": [*plain],
            "fit": fitting,
            "totals": summing,
        }

    for name, found in zip(
        kernels, replicates.run("totals", one, range(min(2, args.models)), args.store), strict=False
    ):
        table = pd.DataFrame(found).assign(sdmTMB=SDMTMB, ratio=lambda t: t["mean"] / SDMTMB)
        print(name, table.round(2).to_string(), sep="\n", flush=True)


def values(family: str, f: Any, odds: Any, rng: np.random.Generator) -> Any:
    """Draws that owe nothing to the library."""
    mean, own = np.exp(f), OWN[family]
    if family == "tweedie":
        return rng.gamma(rng.poisson(2 * np.sqrt(mean) / own["phi"]), own["phi"] * np.sqrt(mean) / 2)
    if family == "beta":
        return np.clip(rng.beta(own["kappa"] * expit(f), own["kappa"] * expit(-f)), 1e-9, 1 - 1e-9)
    alpha, amounts = own.get("alpha", 1e9), np.zeros(len(f))
    while (again := amounts == 0).any():
        drawn = rng.lognormal(f, own["sigma"]) if "sigma" in own else rng.gamma(alpha, mean / alpha)
        amounts[again] = (rng.poisson(drawn) if "poisson" in family or "binomial" in family else drawn)[again]
    return amounts * (rng.random(len(f)) < expit(odds)) if "hurdle" in family else amounts


def two_fields(places: pd.DataFrame, variance: float, rng: np.random.Generator) -> Any:
    root = np.linalg.cholesky(variance * np.exp(-cdist(places[XY], places[XY]) / 0.2))
    return (root @ rng.normal(size=(len(places), 2))).T


def coverage(args: Any) -> None:
    """Of the total of the mean density over 400 cells, by the 95% interval from 150 tows."""
    cells = bk.grid(polygon=[(0, 0), (1, 0), (1, 1), (0, 1)], spacing=0.05)

    def one(family: str, method: str, seed: int) -> dict[str, float]:
        rng = np.random.default_rng(seed)
        tows = pd.DataFrame(rng.random((150, 2)), columns=XY)
        f, odds = two_fields(pd.concat([tows, cells]), 1.5, rng)
        truth = np.sum((np.exp(f) * (expit(odds) if "hurdle" in family else 1))[150:])
        model = bk.Model(
            "z ~ 1", tows.assign(z=values(family, f[:150], odds[:150], rng)), coords=XY, family=family
        )
        fit = (
            model.fit() if method == "fit" else model.sample(100, 150, 1, random_seed=seed, progressbar=False)
        )
        found = fit.predict_average(cells, total=True).to_dataframe().iloc[0]
        return {"covered": float(found.lower < truth < found.upper), "truth over mean": truth / found["mean"]}

    for family in ("tweedie", "hurdle_gamma"):
        name, study = f"coverage, {family}, {args.method}", partial(one, family, args.method)
        found = pd.DataFrame(replicates.run(name, study, range(args.replicates), args.store))
        print(name, found.agg(["mean", "sem"]).round(3).to_dict("list"), flush=True)


def cells(args: Any) -> None:
    """The seconds for one block of ever more cells."""
    meuse = bk.datasets.meuse()
    fit = bk.Model("log(zinc) ~ 1", meuse, coords=XY).fit()
    for spacing in (50, 50, 25, 12.5, 6.25, 3.125):
        grid = bk.grid(meuse, spacing=spacing)
        each = (timed(partial(fit.predict_average, grid, scale=scale)) for scale in ("model", "data"))
        print(len(grid), *(f"| sd {found['sd'].item():.4g} in {seconds:.2f} s" for found, seconds in each))


def rain(args: Any) -> None:
    """Scores at each fold's stations. Fold 0 is the fit to all of them, which is only timed."""
    days = pd.read_csv(args.data / "records" / "catalonia_rain.csv.gz")

    def one(name: str, fold: int) -> dict[str, float]:
        model = bk.Model(
            data=days[days.fold != fold], coords=("lon", "lat"), crs="EPSG:4326", time="time", **RAIN[name]
        )
        (fit, seconds), test = timed(model.fit), days[days.fold == fold]
        if not fold:
            return {"seconds": seconds, "values": len(days)}
        # A gauge records 0.1 mm or more. Half of that suits the root, whose own zeros are too few.
        chances = {
            limit: fit.exceedance(test, limit, target="observed", scale="data").values
            for limit in (0, 0.05, 0.95)
        }
        brier = {f"Brier above {x}": np.mean((p - (test.rain > x)) ** 2) for x, p in chances.items()}
        lowest = fit.simulate(test[:200], 100, target="observed", scale="data", random_seed=0).min().item()
        scores = bk.compare(fit, test, scale="data").iloc[0].to_dict()
        return scores | brier | {"lowest": lowest, "seconds": seconds, "values": len(test)}

    for name in list(RAIN)[: args.models]:
        found = replicates.run(f"rain, {name}", partial(one, name), args.folds, args.store)
        print(name, pd.DataFrame(found, args.folds).round(4).to_string(), sep="\n", flush=True)


def nuts(args: Any) -> None:
    """The largest differences from PyMC's NUTS on the latent graph, in its standard deviations."""

    def one(k: int) -> dict[str, float]:
        family, rng = list(OWN)[k], np.random.default_rng(k)
        table = pd.DataFrame(rng.random((31, 2)), columns=XY)
        table["z"] = values(family, *(two_fields(table, 1.2, rng) - 0.5), rng)
        priors = {
            name: bk.Prior("LogNormal", mu=np.log(x), sigma=0.5)
            for name, x in OWN[family].items()
            if name != "power"
        }
        priors["Intercept"] = bk.Prior("Normal")
        field = bk.Exponential(bk.Prior("LogNormal", sigma=0.6), bk.Prior("LogNormal", mu=-1.6, sigma=0.5))
        model = bk.Model("z ~ 1", table[1:], coords=XY, family=family, field=field, priors=priors)
        quiet = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
        fits = model.sample(args.draws, 300, **quiet), model.sample(args.draws, 300, sampler="pymc", **quiet)
        ours, oracle = (
            pd.concat([fit.summary(), fit.predict(table[:2], scale="link").to_dataframe()]) for fit in fits
        )
        return {
            "zeros": float((table.z[1:] == 0).mean()),
            "mean": ((ours["mean"] - oracle["mean"]).abs() / oracle["sd"]).max(),
            "sd": (ours["sd"] / oracle["sd"] - 1).abs().max(),
            "least ESS": ours["ess_bulk"].min(),
            "of NUTS": oracle["ess_bulk"].min(),
        }

    chosen = [list(OWN).index(family) for family in args.families]
    print(pd.DataFrame(replicates.run("nuts", one, chosen, args.store), args.families).round(2))


def main() -> None:
    studies = {
        study.__name__: study for study in (likelihoods, held_out, totals, coverage, cells, rain, nuts)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--store", type=Path)
    parser.add_argument("--method", choices=("fit", "sample"), default="fit")
    parser.add_argument("--ml", action="store_true", help="`totals` also prints the maximum likelihood fit")
    parser.add_argument("--families", nargs="+", choices=OWN, default=list(OWN), help="for `nuts`")
    parser.add_argument("--folds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    for name, default in {"draws": 500, "replicates": 200, "models": 4}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    for name in args.studies:
        print(f"\n== {name}", flush=True)
        with at_most(1):  # Workers would take time that is not counted.
            studies[name](args)


if __name__ == "__main__":
    main()
