"""EOFs of whole fields and gaps under clouds, beside xeofs and DINEOF.

python benchmarks/grids.py DATA [--runs NAME ...] [--out build/grids.jsonl]

DATA holds grids/pacific.nc and grids/alboran.nc, each with `temperature` and `cloud` over time, lat and lon,
and heaton_satellite.csv.gz. docs/results/grids.md names their sources. Every run has a process of its own
with one thread, and adds a line to the output. A run that is there already is not repeated.

Times are CPU seconds, and "svds" are those over the seconds of one thin SVD of the complete Pacific table in
the same process. Run any one twice after installing, since the first compiles the inner loops.
"""

import argparse
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import repeat
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from satellite import peak_gigabytes
from scipy import ndimage

import bayeskrig as bk

type Figures = dict[str, Any]


def read(folder: Path, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The whole field, and the field under its clouds."""
    data = xr.load_dataset(folder / "grids" / f"{name}.nc")
    return data["temperature"], data["temperature"].where(data["cloud"] == 0)


def anomalies(folder: Path) -> xr.DataArray:
    return centred(read(folder, "pacific")[0])


def centred(cube: xr.DataArray) -> xr.DataArray:
    return cube - cube.mean("time")


def by_cell(cube: xr.DataArray) -> Any:
    """A row for each time or mode, and a column for each cell at sea, times the root of its area."""
    weighted = cube * np.sqrt(np.cos(np.radians(cube["lat"])))
    return weighted.stack(cell=("lat", "lon")).dropna("cell").to_numpy()


def model(cube: xr.DataArray, field: Any) -> bk.Model:
    return bk.Model("temperature ~ 1", cube, coords=("lon", "lat"), crs="EPSG:4326", time="time", field=field)


@contextmanager
def timed(name: str = "seconds") -> Iterator[Figures]:
    figures, begun = {}, time.process_time()
    yield figures
    figures[name] = time.process_time() - begun


def congruence(found: Any, expected: Any) -> list[float]:
    """For each of the patterns found, Tucker's with the nearest of those expected."""
    found, expected = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (found, expected))
    return np.abs(found @ expected.T).max(axis=1).tolist()


def filled(truth: xr.DataArray, cloudy: xr.DataArray, field: Any, sampled: bool = False) -> Figures:
    """A fit, with every cell at sea filled. A posterior has two chains of 50 draws."""
    with timed() as figures:
        own = model(cloudy, field)
        fit = own.sample(50, chains=2, cores=1, random_seed=0, progressbar=False) if sampled else own.fit()
        found = fit.fill(truth.notnull().any("time"))
    values = truth.where(cloudy.isnull())
    inside = ((found["lower"] <= values) & (values <= found["upper"])).where(values.notnull())
    return figures | {
        "rmse": float(np.sqrt(((found["mean"] - values) ** 2).mean())),
        "coverage": float(inside.mean()),
    }


def clouds(name: str, field: Any, folder: Path, sampled: bool = False) -> Figures:
    return filled(*read(folder, name), field, sampled)


def workers(folder: Path) -> Figures:
    """A fit to the first 40 months fills them all, from netCDF to Zarr, with one Dask worker and with two."""
    from distributed import Client

    cloudy, seconds, found = read(folder, "pacific")[1], [], []
    fit = model(cloudy[:40], bk.SpaceTime()).fit()
    with TemporaryDirectory() as scratch:
        cloudy[:384].to_netcdf(Path(scratch, "in.nc"))
        for count in (1, 2):
            with Client(n_workers=count, threads_per_worker=1, dashboard_address=None):
                cube, begun = (
                    xr.open_dataset(Path(scratch, "in.nc"), chunks={"time": 48}),
                    time.perf_counter(),
                )
                fit.condition(cube).fill().to_zarr(out := Path(scratch, f"{count}.zarr"))
                seconds.append(time.perf_counter() - begun)
            found.append(xr.open_zarr(out).load())
    return {"wall_seconds": seconds, "ratio": seconds[0] / seconds[1], "same": found[0].equals(found[1])}


def dineof(name: str, folder: Path) -> Figures:
    """It chooses its rank, up to 40, by its own cross-validation. Its filter in time needs daily steps.

    It works on logarithms, so the Pacific's anomalies get a sea's temperature added.
    """
    import pydineof

    truth, cloudy = (cube + 25 * (name == "pacific") for cube in read(folder, name))
    rank, sea = min(40, truth.sizes["time"] - 7), cloudy.notnull().any("time")
    with timed() as figures:
        found = pydineof.run_2D(cloudy, sea, nev=rank, ncv=rank + 6, alpha=0.01 * (name == "alboran"), seed=0)
    return figures | {"rmse": float(np.sqrt(((found - truth).where(cloudy.isnull()) ** 2).mean()))}


def modes(folder: Path) -> Figures:
    cube = anomalies(folder)
    with timed() as figures:
        found = model(cube, bk.EOF(10)).fit().modes(3)
    _, roots, patterns = np.linalg.svd(by_cell(cube), full_matrices=False)
    shares = found["share"].to_numpy() / (roots[:3] ** 2 / np.sum(roots**2))
    return figures | {
        "congruence": congruence(by_cell(found["pattern"]), patterns[:3]),
        "shares": shares.tolist(),
    }


def varimax(folder: Path) -> Figures:
    import xeofs

    cube = anomalies(folder)
    with timed("xeofs_seconds") as figures:
        theirs = xeofs.single.EOF(n_modes=10, use_coslat=True, random_state=0).fit(cube, "time")
        rotated = xeofs.single.EOFRotator(n_modes=3).fit(theirs)
    # Its patterns carry the weights already.
    expected = (
        rotated.components().stack(cell=("lat", "lon")).dropna("cell").transpose("mode", "cell").to_numpy()
    )
    found = model(cube, bk.EOF(10)).fit().modes(3, rotation="varimax")
    shares = found["share"].to_numpy() / rotated.explained_variance_ratio().to_numpy()
    return figures | {
        "congruence": congruence(by_cell(found["pattern"]), expected),
        "shares": shares.tolist(),
    }


def posterior(folder: Path) -> Figures:
    cube = anomalies(folder)
    with timed() as figures:
        found = model(cube, bk.EOF(10)).sample(cores=1, random_seed=0, progressbar=False)
    summary = found.summary()
    return figures | {"r_hat": summary["r_hat"].max(), "ess": summary["ess_bulk"].min()}


def bands(folder: Path) -> Figures:
    """How often the bands from every tenth month hold the other months' first two principal components."""
    cube, held = anomalies(folder), []
    for offset in range(10):
        own = np.arange(cube.sizes["time"]) % 10 == offset
        others = np.linalg.svd(by_cell(centred(cube[~own])), full_matrices=False)[2][:2]
        point = (chosen := model(centred(cube[own]), bk.EOF(10))).fit()
        for fit in point, chosen.sample(150, 100, 2, point, 0, progressbar=False, cores=1):
            found = fit.modes(2)
            middle, lower, upper = (by_cell(found[f"pattern{end}"]) for end in ("", "_lower", "_upper"))
            truth = others * (np.linalg.norm(middle, axis=1) * np.sign(np.vecdot(others, middle)))[:, None]
            held.append(((lower <= truth) & (truth <= upper)).mean(axis=1))
    each = {"point": held[::2], "posterior": held[1::2]}
    return {
        name: {"mean": np.mean(x, 0).tolist(), "least": np.min(x, 0).tolist()} for name, x in each.items()
    }


def satellite(folder: Path) -> Figures:
    table = pd.read_csv(folder / "heaton_satellite.csv.gz").dropna()
    train, test = table[table.split == "train"], table[table.split == "test"]
    with timed() as figures:
        chosen = bk.select(bk.Model("temp ~ x + y", train, coords=("x", "y")), holdout="gaps")
        errors = chosen.model.fit().predict(test)["mean"].to_numpy() - test.temp.to_numpy()
    scores = chosen.table[["crps", "crps_diff_se"]].to_dict("index")
    return figures | {"field": repr(chosen.model.field), "rmse": np.sqrt(np.mean(errors**2)), "folds": scores}


def simulated(cells: int, field: Any, folder: Path) -> Figures:
    """100 times of five patterns, smooth weather and noise, under clouds that hide a third."""
    side, rng = round(cells**0.5), np.random.default_rng(0)

    def smooth(count: int, reach: float) -> Any:
        found = ndimage.gaussian_filter(
            rng.standard_normal((count, side, side), np.float32), reach, axes=(1, 2)
        )
        return found / found.std()

    values = np.tensordot(rng.standard_normal((100, 5)), smooth(5, 10), 1) + smooth(100, 3)
    axes = {"time": np.arange(100), "lat": 0.1 * np.arange(side), "lon": 0.1 * np.arange(side)}
    truth = xr.DataArray(values + 0.2 * rng.standard_normal(values.shape), axes, name="temperature")
    return filled(truth, truth.where(smooth(100, 4) < 0.43), field)


FIELDS = {
    "space_time": bk.SpaceTime(),
    "kernel": bk.Exponential(),
    "eof": bk.EOF(10),
    "eof_kernel": bk.EOF(10) + bk.Exponential(),
    "eof_kernel_means": bk.EOF(10) + bk.Exponential() + bk.Persistent(bk.Microscale()),
    "random_effects": bk.RandomEffects(),
}
RUNS: dict[str, Callable[[Path], Figures]] = {
    **{f"pacific_{name}": partial(clouds, "pacific", field) for name, field in FIELDS.items()},
    "pacific_space_time_posterior": partial(clouds, "pacific", bk.SpaceTime(), sampled=True),
    "alboran_space_time": partial(clouds, "alboran", bk.SpaceTime()),
    "alboran_kernel": partial(clouds, "alboran", bk.Exponential() + bk.Level()),
    "alboran_eof_kernel": partial(clouds, "alboran", bk.EOF() + bk.Exponential()),
    **{f"{name}_dineof": partial(dineof, name) for name in ("pacific", "alboran")},
    **{run.__name__: run for run in (modes, varimax, posterior, bands, satellite, workers)},
    **{
        f"{name}_{cells}": partial(simulated, cells, FIELDS[name])
        for name in ("eof", "kernel", "space_time")
        for cells in (10_000, 100_000)
    },
}


def measure(name: str, folder: Path) -> Figures:
    table = by_cell(anomalies(folder))
    svd = partial(np.linalg.svd, table, full_matrices=False)
    unit = min(repeat(svd, timer=time.process_time, number=1, repeat=3))
    with warnings.catch_warnings(record=True) as caught:
        figures = RUNS[name](folder)
    relative = {"svds": figures["seconds"] / unit} if "seconds" in figures else {}
    warned = sorted({str(one.message)[:50] for one in caught if one.category is bk.KrigingWarning})
    return {"run": name} | figures | relative | {"GB": peak_gigabytes(), "warnings": warned}


def main(text: str | None, runs: list[str], measure: Callable[[str, Path], Figures], out: str) -> None:
    parser = argparse.ArgumentParser(description=text, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", nargs="+", choices=runs, default=runs, metavar="NAME", help=", ".join(runs))
    parser.add_argument("--out", type=Path, default=Path(out))
    given = parser.parse_args()
    os.environ |= {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
    given.out.parent.mkdir(parents=True, exist_ok=True)
    given.out.touch()
    known = {json.loads(line)["run"]: line for line in given.out.read_text().splitlines()}
    for name in given.runs:
        if name not in known:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                try:
                    known[name] = json.dumps(pool.submit(measure, name, given.data).result())
                except ModuleNotFoundError as error:
                    print(f"{name} is skipped: {error.name} is in the dependency group `peers`.")
                    continue
            with given.out.open("a") as file:
                print(known[name], file=file)
        print(known[name], flush=True)


if __name__ == "__main__":
    main(__doc__, list(RUNS), measure, "build/grids.jsonl")
