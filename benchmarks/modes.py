"""How often the 95% intervals of `modes` cover the truth, on data from a known covariance.

    python benchmarks/modes.py --replicates 40 --out modes.csv

It appends each replicate to the file as it goes, and resumes from there.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayeskrig as bk

SITES, TIMES, NOISE = 40, 60, 0.5
FIELDS = {
    "EOF": bk.EOF(3, smoothing=0.1),
    "RandomEffects": bk.RandomEffects(),
    "around": bk.RandomEffects(around=bk.Exponential()),
    "SpaceTime": bk.SpaceTime(),
    "kernel": bk.Exponential(),
}


def true_covariance(name: str, places: np.ndarray) -> np.ndarray:
    """Three smooth patterns, an exponential kernel, or for the fields around a kernel their sum."""
    x, y = places.T
    patterns = np.column_stack(
        [2 * np.cos(1.5 * x), 1.5 * np.cos(np.pi * y), np.cos(np.pi * x) * (1 + y) / 2]
    )
    kernel = np.exp(-cdist(places * [1, 0.6], places * [1, 0.6]) / 0.4)
    return (name != "kernel") * patterns @ patterns.T + (name not in ("EOF", "RandomEffects")) * kernel


def replicate(name: str, seed: int, kinds: list[str]) -> list[dict[str, object]]:
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(SITES, 2))
    places = places[np.argsort(places[:, 0])]
    covariance = true_covariance(name, places)
    values, vectors = np.linalg.eigh(covariance / SITES)
    field = (vectors * np.sqrt(SITES * np.maximum(values, 0))) @ rng.normal(size=(SITES, TIMES))
    patterns, shares = np.sqrt(SITES) * vectors[:, :-4:-1].T, values[:-4:-1] / (values.sum() + NOISE**2)
    sites = pd.DataFrame(places * [1, 1 if name in ("EOF", "RandomEffects") else 0.6], columns=["x", "y"])
    data = sites.merge(pd.DataFrame({"t": range(TIMES)}), how="cross")
    data = data.assign(z=field.ravel() + rng.normal(0, NOISE, len(data))).sample(frac=0.9, random_state=seed)
    model = bk.Model("z ~ 1", data, coords=("x", "y"), time="t", field=FIELDS[name])
    point, rows = model.fit(), []
    for kind in kinds:
        fit = point if kind == "point" else model.sample(300, 200, 2, point, seed, progressbar=False, cores=1)
        start, found = time.process_time(), fit.modes(3)
        found = found.isel(point=np.argsort(found["x"].values))
        count = found.sizes["mode"]
        signed = patterns[:count] * np.sign((found["pattern"].values * patterns[:count]).sum(axis=1))[:, None]
        truths = {"share": shares[:count], "pattern": signed, "score": signed @ field / SITES}
        covered = {
            key: np.mean((found[f"{key}_lower"].values <= x) & (x <= found[f"{key}_upper"].values))
            for key, x in truths.items()
        }
        rows.append(
            {"field": name, "fit": kind, "seed": seed, **covered, "seconds": time.process_time() - start}
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--fields", nargs="+", default=list(FIELDS), choices=FIELDS)
    parser.add_argument("--fits", nargs="+", default=["point", "posterior"], choices=["point", "posterior"])
    parser.add_argument("--out", type=Path, default=Path("modes.csv"))
    given = parser.parse_args()
    done = (
        set(pd.read_csv(given.out)[["field", "fit", "seed"]].itertuples(index=False))
        if given.out.exists()
        else set()
    )
    # The chains are short.
    warnings.simplefilter("ignore", bk.KrigingWarning)
    for seed in range(given.replicates):
        for name in given.fields:
            if kinds := [kind for kind in given.fits if (name, kind, seed) not in done]:
                rows = pd.DataFrame(replicate(name, seed, kinds))
                rows.to_csv(given.out, mode="a", header=not given.out.exists(), index=False)
    table = pd.read_csv(given.out).drop(columns="seed").groupby(["field", "fit"])
    print(table.agg(["mean", "sem"]).round(3).to_string())


if __name__ == "__main__":
    main()
