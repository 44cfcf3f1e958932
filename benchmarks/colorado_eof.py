"""EOF() + Exponential() on Colorado precipitation, against Chen and Huang's section 5.

python benchmarks/colorado_eof.py [--draws 1000] [--splits 1]
"""

import argparse
import time
import warnings

import arviz as az
import numpy as np
import pandas as pd

import bayeskrig as bk

FORMULA = "log1p(ppt) ~ C(month) + elevation_m + tmax + I(tmax - tmin)"


def build(train: pd.DataFrame, eof: bk.EOF) -> bk.Model:
    field = eof + bk.Exponential()
    return bk.Model(FORMULA, train, coords=("lon", "lat"), crs="EPSG:4326", time="date", field=field)


def show(name: str, value: float, target: str) -> None:
    print(f"{name:<52}{value:>10.5g}   {target}", flush=True)


def published_split(data: pd.DataFrame, draws: int, cores: int) -> None:
    train, test = data[data.split == "train"], data[data.split == "test"]
    predicted = build(train, bk.EOF(rank=1)).fit().predict(test, scale="data")["mean"].values
    show("ASPE of rank 1", np.mean((predicted - test.ppt) ** 2), "within 1% of 9.815")
    model, clock = build(train, bk.EOF()), time.process_time()
    point = model.fit()
    show("CPU seconds of the ECM with its cross-validation", time.process_time() - clock, "at most 20")
    print(*point.notes, sep="\n")
    posterior = model.sample(draws, init=point, random_seed=1, progressbar=False, cores=cores)
    rmse = bk.compare({"ECM": point, "Bayes": posterior}, test).rmse
    show("Held-out RMSE, posterior over ECM", rmse["Bayes"] / rmse["ECM"], "at most 1.01")
    summary = az.summary(posterior.idata, round_to=4)
    show("Largest R-hat", summary.r_hat.max(), "at most 1.01")
    show("Smallest bulk ESS", summary.ess_bulk.min(), "at least 400")
    show("Divergences", int(posterior.idata["sample_stats"]["diverging"].sum()), "none")


def random_split(data: pd.DataFrame, seed: int, draws: int, cores: int) -> None:
    """Train on three quarters of all the stations, gaps included. Without draws, only the ECM is scored."""
    stations = np.random.default_rng(seed).permutation(np.unique(data.station))
    training = data.station.isin(stations[: len(stations) * 3 // 4])
    model = build(data[training], bk.EOF())
    fits: dict[str, bk.PointFit | bk.Posterior] = {"ECM": (point := model.fit())}
    if draws:
        fits["posterior"] = model.sample(draws, 200, 2, point, random_seed=1, progressbar=False, cores=cores)
    for name, coverage in bk.compare(fits, data[~training]).coverage.items():
        show(f"Coverage of the {name}, random split {seed}", coverage, "0.93 to 0.97")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--draws", type=int, default=1000, help="per chain on the published split; 0 skips it"
    )
    parser.add_argument("--splits", type=int, default=1, help="random splits of the stations")
    parser.add_argument(
        "--split-draws", type=int, default=300, help="per chain on those; 0 for the ECM alone"
    )
    parser.add_argument("--cores", type=int, default=2)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "sites have lasting effects")
    data = bk.datasets.colorado().dropna(subset=["ppt", "tmax", "tmin"])
    if args.draws:
        published_split(data, args.draws, args.cores)
    for seed in range(args.splits):
        random_split(data, seed, args.split_draws, args.cores)


if __name__ == "__main__":
    main()
