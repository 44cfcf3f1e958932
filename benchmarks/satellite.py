"""The Vecchia solver on the land surface temperatures of Heaton et al. (2019), beside GPBoost.

python benchmarks/satellite.py DATA [--runs point isotropic posterior gpboost scaling] [--share 0.1]
python benchmarks/satellite.py DATA --runs selection

DATA is a CSV file with the columns x, y, temp and split ("train" or "test"). Every run has a process of
its own, so its time includes imports and its peak memory is its own. `selection` compares models on the
training pixels alone; `point` and `posterior` use the one that filled their gaps best.
"""

import argparse
import importlib.util
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from measure import scores

FORMULA, COORDS = "temp ~ x + y", ["x", "y"]
type Figures = dict[str, float]


def read(path: str, share: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    table = pd.read_csv(path).sample(frac=share, random_state=0).sort_index()
    return table[table.split == "train"], table[table.split == "test"]


def scored(fit: Any, test: pd.DataFrame) -> Figures:
    found = fit.predict(test, target="observed")
    inside = (found["lower"].values <= test.temp) & (test.temp <= found["upper"].values)
    return scores(test.temp, found["mean"].values, found["sd"].values) | {"coverage": inside.mean()}


def build(train: pd.DataFrame, anisotropic: bool = True) -> Any:
    import bayeskrig as bk

    field = bk.Exponential(anisotropic=anisotropic)
    return bk.Model(FORMULA, train, coords=COORDS, field=field, solver="vecchia")


def point(train: pd.DataFrame, test: pd.DataFrame) -> Figures:
    return scored(build(train).fit(), test)


def isotropic(train: pd.DataFrame, test: pd.DataFrame) -> Figures:
    return scored(build(train, anisotropic=False).fit(), test)


def posterior(train: pd.DataFrame, test: pd.DataFrame) -> Figures:
    fit = build(train).sample(draws=450, chains=2, random_seed=0, progressbar=False)
    return scored(fit, test) | {"ess": fit.summary()["ess_bulk"].min()}


def gpboost(train: pd.DataFrame, test: pd.DataFrame) -> Figures:
    """The same model as `isotropic`, with GPBoost's default of 20 neighbours."""
    from gpboost import GPModel

    sites, targets = train[COORDS].to_numpy(), test[COORDS].to_numpy()
    design, new = (np.column_stack([np.ones(len(at)), at]) for at in (sites, targets))
    model = GPModel(gp_coords=sites, cov_function="exponential", gp_approx="vecchia", num_neighbors=20)
    model.fit(y=train.temp.to_numpy(), X=design)
    found = model.predict(gp_coords_pred=targets, X_pred=new, predict_var=True, predict_response=True)
    return scores(test.temp, found["mu"], np.sqrt(found["var"]))


def warm_up(train: pd.DataFrame, test: pd.DataFrame) -> Figures:
    """Compile the kernels, unless they are cached."""
    return point(train.sample(300, random_state=0), test.head())


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def measure(run: Callable[..., Figures], path: str, share: float, warm: bool) -> Figures:
    """With `warm`, imports and the loading of kernels come first, and count in neither time nor memory."""
    data, held = read(path, share), 0.0
    if warm:
        warm_up(*data)
        held = peak_gigabytes()
    wall, cpu = time.perf_counter(), time.process_time()
    figures = run(*data)
    cost = {"seconds": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    return cost | {"GB": peak_gigabytes() - held} | figures


def apart(run: Callable[..., Figures], path: str, share: float, warm: bool = False) -> Figures:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, run, path, share, warm).result()


def scaling(path: str, share: float) -> None:
    small, large = (pd.Series(apart(point, path, part, warm=True)) for part in (share / 10, share))
    ratio = large / small
    print(
        f"Ten times the sites and targets: {ratio.seconds:.1f} times the time ({ratio.cpu:.1f} in CPU time) "
        f"and {ratio.GB:.1f} times the memory (targets: at most 13)"
    )


def selection(path: str, share: float) -> None:
    """Hold out the training pixels that lie under the mirror image of the clouds, and score models there."""
    import bayeskrig as bk

    table = pd.read_csv(path)
    column, row = (np.unique(table[name], return_inverse=True)[1] for name in COORDS)
    clear = np.zeros((column.max() + 1, row.max() + 1), bool)
    clear[column, row] = table.split == "train"
    table = table.assign(held=~clear[:, ::-1][column, row]).sample(frac=share, random_state=0).sort_index()
    kept, held = (table[(table.split == "train") & (table.held == side)] for side in (False, True))
    held = held.sample(min(len(held), 8000), random_state=0)
    candidates = [
        ("temp ~ 1", bk.Exponential()),
        (FORMULA, bk.Exponential()),
        (FORMULA, bk.Exponential(anisotropic=True)),
        (FORMULA, bk.Exponential() + bk.Exponential()),
        (FORMULA, bk.Matern(1.5) + bk.Exponential()),
        (FORMULA, bk.Matern(1.5, anisotropic=True) + bk.Exponential(anisotropic=True)),
    ]
    for formula, field in candidates:
        found = scored(bk.Model(formula, kept, coords=COORDS, field=field, solver="vecchia").fit(), held)
        print(*(f"{name} {value:.3f} " for name, value in found.items()), f"{formula}, {field!r}")


RUNS = {run.__name__: run for run in (point, isotropic, posterior, gpboost)}
TARGETS = {
    "point": "RMSE at most 1.61, CRPS at most 0.84, 2 GB, at most 0.33 of GPBoost's time",
    "posterior": "ESS at least 200, at most 600 s, coverage from 0.93 to 0.97",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument(
        "--runs", nargs="+", choices=[*RUNS, "scaling", "selection"], default=[*RUNS, "scaling"]
    )
    parser.add_argument("--share", type=float, default=1.0, help="the share of the pixels to use")
    given = parser.parse_args()
    names = [name for name in RUNS if name in given.runs]
    if "gpboost" in names and importlib.util.find_spec("gpboost") is None:
        print("gpboost is not installed, and is skipped. It is in the dependency group `peers`.")
        names.remove("gpboost")
    print(f"Imports and any compilation: {apart(warm_up, given.data, given.share)['seconds']:.1f} s")
    if names:
        table = pd.DataFrame({name: apart(RUNS[name], given.data, given.share) for name in names}).T
        if "gpboost" in names:
            table["time / gpboost"] = table.seconds / table.seconds["gpboost"]
        print(table.to_string(float_format="{:.3f}".format, na_rep=""))
        print(*(f"Targets of {name}: {TARGETS[name]}" for name in names if name in TARGETS), sep="\n")
    if "scaling" in given.runs:
        scaling(given.data, given.share)
    if "selection" in given.runs:
        selection(given.data, given.share)


if __name__ == "__main__":
    main()
