"""bayeskrig's speed against plain PyMC and bare LAPACK, as ratios within one run.

Run it alone on the machine. Name the parts to run, or none for all of them.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

import bayeskrig as bk
from bayeskrig.bayes.sampling import log_posterior
from bayeskrig.solvers.choice import solver_for
from bayeskrig.threads import blas_threads

FIRST_DRAW = """
import os, bayeskrig as bk
from bayeskrig.bayes import chains
chains.columns = lambda rows: os._exit(0)
model = bk.Model("log(zinc) ~ sqrt(dist)", bk.datasets.meuse(), coords=("x", "y"))
model.sample(draws=1, progressbar=False)
"""


def gradient() -> None:
    """A dense log density with its gradient, against potrf + potri."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((500, 3)), columns=["x", "y", "z"])
    model = bk.Model("z ~ x", data, coords=("x", "y"))
    density = log_posterior(solver_for(model._covariance, model._observations))
    matrix = np.asfortranarray(np.exp(-cdist(data[["x", "y"]], data[["x", "y"]])) + np.eye(500))
    calls = (lambda: density(np.zeros(3)), lambda: lapack.dpotri(lapack.dpotrf(matrix, lower=1)[0], lower=1))
    with blas_threads():
        ours, bare = np.median(
            [[timeit.timeit(call, number=5) / 5 for call in calls] for _ in range(40)], axis=0
        )
    print(f"gradient at n = 500: {ours * 1e3:.2f} ms, {ours / bare:.2f} times potrf + potri (at most 1.6)")


def _rate(sample: Callable[[], Any], names: list[str]) -> tuple[float, float]:
    """The smallest bulk ESS, and the seconds that it took."""
    import arviz as az

    begun = time.perf_counter()
    posterior = sample()
    seconds = time.perf_counter() - begun
    ess = az.ess(posterior, var_names=names or None)
    return min(float(ess[name].min()) for name in ess.data_vars), seconds


def _against_plain(name: str, model: bk.Model, plain: Any, draws: int, required: float) -> None:
    """Our time includes the point fit and every step to the finished posterior; PyMC's excludes compiling."""
    import nutpie

    ess, seconds = _rate(lambda: model.sample(random_seed=1, progressbar=False).idata, [])
    print(f"{name}: bayeskrig, ESS {ess:.0f} in {seconds:.1f} s", flush=True)
    begun = time.perf_counter()
    compiled = nutpie.compile_pymc_model(plain)
    compiling = time.perf_counter() - begun
    settings = {"draws": draws, "tune": min(draws, 400), "chains": 2, "seed": 1, "progress_bar": False}
    with blas_threads():
        plain_ess, plain_seconds = _rate(
            lambda: nutpie.sample(compiled, **settings), ["beta", "reach", "noise"]
        )
    print(f"{name}: PyMC, ESS {plain_ess:.0f} in {plain_seconds:.1f} s ({compiling:.0f} s to compile)")
    print(f"{name}: {ess / seconds / (plain_ess / plain_seconds):.1f} times the ESS a second (≥ {required})")


def meuse() -> None:
    """The same priors on the covariance, written as a plain pm.MvNormal model."""
    import pymc as pm

    data = bk.datasets.meuse()
    model = bk.Model("log(zinc) ~ sqrt(dist)", data, coords=("x", "y"))
    variance, reach, noise = (p.prior.parameters for p in model._covariance.space.parameters)
    distance, design = cdist(data[["x", "y"]], data[["x", "y"]]), np.c_[np.ones(155), np.sqrt(data.dist)]
    with pm.Model() as plain:
        field = pm.Gamma("variance", **variance) * pm.math.exp(-distance / pm.LogNormal("reach", **reach))
        covariance = field + pm.Gamma("noise", **noise) * np.eye(155)
        pm.MvNormal(
            "z", design @ pm.Normal("beta", 0, 20, shape=2), covariance, observed=np.log(data.zinc.values)
        )
    _against_plain("Meuse", model, plain, 2000, 15)


def jura() -> None:
    """A three-response LMC at the 259 training sites. Plain PyMC gets a short run, which is still long."""
    import pymc as pm
    import pytensor.tensor as pt

    data = bk.datasets.jura().query("split == 'train'")
    model = bk.Model("log(Cd) + log(Ni) + log(Zn) ~ 1", data, coords=("Xloc", "Yloc"))
    distance, values = (
        cdist(data[["Xloc", "Yloc"]], data[["Xloc", "Yloc"]]),
        np.log(data[["Cd", "Ni", "Zn"]].values),
    )
    with pm.Model() as plain:
        root, _, _ = pm.LKJCholeskyCov(
            "root", n=3, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=3), store_in_trace=False
        )
        reach = pm.LogNormal("reach", **model._covariance.domain.range_prior().parameters, shape=3)
        parts = [
            pt.linalg.kron(pt.outer(root[:, k], root[:, k]), pt.exp(-distance / reach[k])) for k in range(3)
        ]
        noise = pt.diag(pt.repeat(pm.HalfNormal("noise", 0.6, shape=3) ** 2, len(data)))
        mean = pt.repeat(pm.Normal("beta", values.mean(axis=0), 5), len(data))
        pm.MvNormal("z", mean, sum(parts) + noise, observed=values.T.ravel())
    _against_plain("Jura", model, plain, 100, 4)


def _process(arguments: list[str], cache: str) -> tuple[float, float]:
    """Seconds, and the peak memory in GB of the process with its children, with caches in this folder."""
    import psutil

    caches = {"NUMBA_CACHE_DIR": cache, "MPLCONFIGDIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    begun, peak = time.perf_counter(), 0
    child = psutil.Popen([sys.executable, *arguments], env=os.environ | caches, stdout=subprocess.DEVNULL)
    while child.poll() is None:
        try:
            peak = max(peak, sum(p.memory_info().rss for p in (child, *child.children(recursive=True))))
        except psutil.Error:
            continue
        time.sleep(0.05)
    if child.returncode:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - begun, peak / 1e9


def first_draw() -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (_process(["-c", FIRST_DRAW], cache)[0] for _ in range(2))
    print(f"Meuse, from starting Python to the first draw: {cold:.1f} s cold (25), {warm:.1f} s warm (6)")


def colorado() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command = ["-c", "from bayeskrig.cli import main; main()", "run", "colorado", "--out", f"{cache}/out"]
        for name, limit in (("cold", 150), ("warm", 75)):
            seconds, peak = _process(command, cache)
            print(
                f"bayeskrig run colorado, {name}: {seconds:.0f} s (at most {limit}), {peak:.2f} GB (2)",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gradient, first_draw, meuse, colorado, jura)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(parts))
    for chosen in parser.parse_args().parts or parts:
        parts[chosen]()
