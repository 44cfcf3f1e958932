"""Chen and Huang's Experiments I to IV beside their published tables, with the posterior added.

python benchmarks/chen_huang.py [I II III IV curved] [--times 50] [--replicates 100] [--posteriors 30]

`--setting 0` takes only an experiment's first setting, and `--store FILE` lets a run be resumed.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import replicates
from experiments import baselines, designs
from experiments.designs import Replicate
from experiments.published import FIXED_RANK, SETTINGS, published

import bayeskrig as bk

DESIGNS = {
    "I": designs.experiment_1,
    "II": designs.experiment_2,
    "III": designs.experiment_3,
    "IV": designs.experiment_4,
    "curved": designs.curved,
}
# One short chain is enough for a mean over replicates. Its Monte Carlo error counts against the posterior.
CHAIN = {"draws": 150, "tune": 100, "chains": 1, "progressbar": False}

type Scores = dict[str, dict[str, float]]


def label(experiment: str, setting: object, times: int) -> str:
    return f"Experiment {experiment}{'' if setting is None else f', {setting}'}, T = {times}"


def simulate(experiment: str, setting: object, times: int, seed: int) -> Replicate:
    return DESIGNS[experiment](setting, times, np.random.default_rng([seed, list(DESIGNS).index(experiment)]))


def library(case: Replicate, point: bk.PointFit, rank: int) -> Scores:
    """The default fit, rank 0, and this rank with the smoothing of least error, as the paper takes it."""
    rows = point.cv[point.cv["rank"] == rank]
    fixed = case.model(bk.EOF(rank, rows.smoothing[rows.mse.idxmin()]) + bk.Exponential()).fit()
    return {
        "Stationary": case.score_fit(case.model(bk.Exponential()).fit("ml")),
        "ECM, CV": case.score_fit(point) | {"rank": point.cv["rank"][point.cv.chosen].item()},
        "ECM, fixed K": case.score_fit(fixed),
    }


def others(case: Replicate, rank: int) -> Scores:
    """The corners, which come first, always train. The other sites are in random order, three to a fold."""
    folds = np.arange(2 ** len(case.coords), case.size).reshape(-1, 3)
    estimates = baselines.tuned(case.places, case.values, folds, rank)
    found = {name: case.score_covariance(e.covariance(case.places), e.noise) for name, e in estimates.items()}
    return found | {"True covariance": case.score_covariance(case.covariance, case.noise)}


def replicate(experiment: str, setting: object, times: int, posteriors: int, seed: int) -> Scores:
    case, rank = simulate(experiment, setting, times, seed), FIXED_RANK[experiment]
    point = case.model(bk.EOF() + bk.Exponential()).fit()
    found = library(case, point, rank) | ({} if experiment in ("IV", "curved") else others(case, rank))
    if seed < posteriors:
        found["Posterior"] = case.score_fit(point.model.sample(init=point, random_seed=seed, **CHAIN))
    return found


def tabulate(results: list[Scores], paper: dict[str, tuple[float | None, float | None]]) -> pd.DataFrame:
    rows = {}
    for name in (name for name in results[0] if name != "Posterior"):
        scores, row = pd.DataFrame([result[name] for result in results]), {}
        for measure, printed in zip(("AMSPE", "AMSE"), paper.get(name, (None, None)), strict=True):
            row[measure] = f"{scores[measure].mean():.5f} ({scores[measure].sem():.5f})"
            row[f"published {measure}"] = "" if printed is None else f"{printed:.5f}".rstrip("0")
        rows[name] = row | {"coverage": f"{scores.coverage.mean():.3f}"}
    return pd.DataFrame(rows).T


def against_ecm(results: list[Scores]) -> str:
    """The posterior beside the ECM on the same data sets, with the standard error of their ratio."""
    both = [result for result in results if "Posterior" in result]
    point, posterior = (pd.DataFrame([result[name] for result in both]) for name in ("ECM, CV", "Posterior"))
    parts = [f"Posterior over ECM, {len(both)} replicates"]
    for measure in ("AMSPE", "AMSE"):
        ratio = posterior[measure].mean() / point[measure].mean()
        error = (posterior[measure] - ratio * point[measure]).sem() / point[measure].mean()
        parts.append(f"{measure} {ratio:.4f} ({error:.4f})")
    coverage = f"coverage: plug-in {point.coverage.mean():.3f}, posterior {posterior.coverage.mean():.3f}"
    return "; ".join([*parts, coverage])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=list(DESIGNS), metavar=" ".join(DESIGNS))
    parser.add_argument("--times", type=int, default=50, help="T: the paper has 50 and 100, but 50 in IV")
    parser.add_argument("--setting", type=int, help="the index of the one setting to run")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--posteriors", type=int, default=30, help="replicates that are also sampled")
    parser.add_argument("--store", type=Path, help="a file of results to resume from and add to")
    args = parser.parse_args()
    for experiment in args.experiments:
        times = 50 if experiment == "IV" else args.times
        settings = SETTINGS[experiment]
        for setting in settings if args.setting is None else [settings[args.setting]]:
            name = label(experiment, setting, times)
            one = partial(replicate, experiment, setting, times, args.posteriors)
            results = replicates.run(name, one, range(args.replicates), args.store)
            ranks = np.bincount([result["ECM, CV"]["rank"] for result in results]).tolist()
            print(f"\n{name}. Fixed K = {FIXED_RANK[experiment]}. The ECM chose K = 0, 1, ... {ranks} times.")
            print(tabulate(results, published(experiment, setting, times)).to_string(), flush=True)
            if any("Posterior" in result for result in results):
                print(against_ecm(results), flush=True)


if __name__ == "__main__":
    main()
