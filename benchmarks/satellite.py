"""The Vecchia solver on the land surface temperatures of Heaton et al. (2019), beside GPBoost.

python benchmarks/satellite.py DATA [--runs point isotropic posterior gpboost scaling] [--share 0.1]
python benchmarks/satellite.py DATA --runs selection exact

DATA is a CSV file with the columns x, y, temp and split ("train" or "test"). Every run has a process of
its own, so its time includes imports and its peak memory is its own. `selection` compares models on the
training pixels alone; `point` and `posterior` use the one that filled their gaps best. `exact` judges both
programs' predictions by exact kriging from all the pixels.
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


def posterior(train: pd.DataFrame, test: pd.DataFrame, seed: int = 0) -> Figures:
    fit = build(train).sample(draws=280, chains=2, random_seed=seed, progressbar=False)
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


def _exact_kriging(fit: Any, train: pd.DataFrame, test: pd.DataFrame) -> Any:
    """By conjugate gradients. On a grid the FFT multiplies by Σ, and Vecchia's inverse preconditions it."""
    from scipy import fft
    from scipy.sparse.linalg import LinearOperator, cg

    kriging, both = fit._result.ensemble.kriging(), pd.concat([train, test])
    variance, reach, noise = (kriging.params[name] for name in _NAMES)
    axes, cell = zip(*(np.unique(both[name], return_inverse=True) for name in COORDS), strict=True)
    lags = (fft.fftfreq(2 * len(axis), 1 / (2 * len(axis))) * np.diff(axis).mean() for axis in axes)
    kernel = variance * np.exp(-np.hypot(*np.meshgrid(*lags, indexing="ij")) / reach)
    spectrum, data, size = fft.rfft2(kernel), kriging.solver.observations, len(train)
    seen = tuple(index[data.row] for index in cell)

    def spread(values: Any) -> Any:
        grid = np.zeros(kernel.shape)
        grid[seen] = values
        return fft.irfft2(fft.rfft2(grid) * spectrum, kernel.shape)

    matrix = LinearOperator((size, size), lambda x: spread(x)[seen] + noise * x)
    inverse = LinearOperator((size, size), lambda x: kriging.factor.solve(x[:, None]))
    found = [
        cg(matrix, column, M=inverse, rtol=1e-8, maxiter=500) for column in (data.values, *data.design.T)
    ]
    assert not any(failed for _, failed in found)
    solved = np.column_stack([column for column, _ in found])
    beta = np.linalg.solve(data.design.T @ solved[:, 1:], data.design.T @ solved[:, 0])
    field = spread(solved[:, 0] - solved[:, 1:] @ beta)[tuple(index[size:] for index in cell)]
    return beta[0] + test[COORDS].to_numpy() @ beta[1:] + field


_NAMES = "exponential_variance", "exponential_range", "noise_variance"


def exact(path: str, share: float, theirs: bool) -> None:
    """The isotropic model's predictions at our estimate, and with `theirs` at GPBoost's too."""
    from gpboost import GPModel

    import bayeskrig as bk

    train, test = read(path, share)
    sites, targets, values = train[COORDS].to_numpy(), test[COORDS].to_numpy(), train.temp.to_numpy()
    design, new = (np.column_stack([np.ones(len(at)), at]) for at in (sites, targets))
    options = {"gp_coords": sites, "cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
    params = build(train, anisotropic=False).fit()._result.ensemble.draws[0]
    estimates = {"our estimate": np.array([params[name] for name in _NAMES])}
    if theirs:
        found = GPModel(**options).fit(y=values, X=design).get_cov_pars()
        estimates["GPBoost's estimate"] = np.roll(np.atleast_2d(found)[0], -1)
    for name, (variance, reach, noise) in estimates.items():
        given = {"field": bk.Exponential(variance, reach), "noise": bk.Noise(noise), "solver": "vecchia"}
        fit = bk.Model(FORMULA, train, coords=COORDS, **given).fit()
        beta, means = fit._result.ensemble.kriging().beta, {"exact": _exact_kriging(fit, train, test)}
        means["bayeskrig"] = fit.predict(test)["mean"].values
        known = {"y": values - design @ beta, "cov_pars": np.array([noise, variance, reach])}
        means["GPBoost"] = new @ beta + GPModel(**options).predict(gp_coords_pred=targets, **known)["mu"]
        print(f"At {name}: variance {variance:.4g}, range {reach:.4g}, noise {noise:.3g}, beta {beta}")
        for program, mean in means.items():
            rmse, distance = (np.sqrt(np.mean((mean - other) ** 2)) for other in (test.temp, means["exact"]))
            print(f"  {program}: RMSE {rmse:.3f}, and {distance:.3f} from exact kriging", flush=True)


RUNS = {run.__name__: run for run in (point, isotropic, posterior, gpboost)}
TARGETS = {
    "point": "RMSE at most 1.61, CRPS at most 0.84, 2 GB, at most 0.33 of GPBoost's time",
    "posterior": "ESS at least 400, at most GPBoost's time, coverage from 0.93 to 0.97",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data")
    parser.add_argument(
        "--runs", nargs="+", choices=[*RUNS, "scaling", "selection", "exact"], default=[*RUNS, "scaling"]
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
    if "exact" in given.runs:
        exact(given.data, given.share, "gpboost" in names)
    if "selection" in given.runs:
        selection(given.data, given.share)


if __name__ == "__main__":
    main()
