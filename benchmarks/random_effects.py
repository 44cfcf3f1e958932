"""RandomEffects on the examples of Tzeng and Huang, beside the published figures and the targets.

python benchmarks/random_effects.py table1|table2|table3 [--replicates N]
python benchmarks/random_effects.py waves|square [--replicates N]
python benchmarks/random_effects.py asymmetry|convergence
python benchmarks/random_effects.py selection|million|gradient [--sites N]
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bayeskrig as bk
from bayeskrig.bases.base import lattice
from bayeskrig.bayes.sampling import log_posterior
from bayeskrig.datasets import bivariate_line, bivariate_square, cosine_waves
from bayeskrig.datasets.tzeng_huang import Simulation
from bayeskrig.solvers.choice import solver_for

TABLE_1 = {
    (20, 0): [708.9, 118.0, 7.1, 5.2, 4.1, 2.9, 2.0, 1.3, 0.8, 0.1],
    (20, "cv"): [599.5, 63.3, 0, 0, 0, 0, 0, 0, 0, 0],
    (50, 0): [772.2, 137.1, 4.3, 3.4, 2.6, 2.1, 1.6, 1.2, 0.8, 0.5],
    (50, "cv"): [711.7, 80.8, 0, 0, 0, 0, 0, 0, 0, 0],
}
BASES = ["Bisquare 16", "Bisquare 21", "ThinPlate 19", "ThinPlate 28"]
# Means and their standard errors, times 10,000.
TABLE_2 = [(470, 54), (471, 54), (327, 21), (329, 22), (256, 17), (258, 17), (295, 11), (299, 11), (250, 8)]
TIMES = [2, 3, 6, 9, 27, 81, 243]
TABLE_3 = {
    0: [(256, 12), (240, 9), (239, 9), (206, 7), (159, 4), (124, 2), (107, 1)],
    2: [(244, 10), (232, 9), (207, 8), (151, 6), (117, 4), (102, 2), (97, 1)],
    4: [(255, 12), (227, 9), (196, 8), (147, 7), (117, 4), (103, 2), (98, 1)],
    8: [(248, 11), (231, 10), (191, 9), (148, 7), (120, 4), (106, 2), (99, 1)],
    12: [(251, 12), (225, 8), (194, 8), (145, 6), (116, 5), (105, 2), (98, 1)],
}
# Short chains are enough for a mean over replicates.
QUICK = {"draws": 80, "tune": 70, "chains": 1, "cores": 1, "progressbar": False}
CELLS = lattice(*[(np.arange(20) + 0.5) / 20] * 2)


def model(example: Simulation, *, known: bool = False, **options: Any) -> bk.Model:
    formula, noise = (
        " + ".join(example.responses) + " ~ 0",
        bk.Noise(example.noise.tolist()) if known else None,
    )
    field = bk.RandomEffects(**options)
    return bk.Model(formula, example.data, coords=example.coords, time="time", field=field, noise=noise)


def score(example: Simulation, fit: Any, times: int = 20) -> dict[str, float]:
    """The MSPE (4.3) by the midpoint rule, as a mean over responses, and the coverage of 95% intervals."""
    truth = example.field(CELLS).query(f"time < {times}")
    found = fit.predict(truth)
    field = truth[list(example.responses)].to_numpy().reshape(found["mean"].shape)
    covered = (found["lower"] < field) & (field < found["upper"])
    return {"mspe": float(((found["mean"] - field) ** 2).mean()), "latent": float(covered.mean())}


def observed_coverage(example: Simulation, fit: Any, rng: np.random.Generator) -> float:
    new = example.field(rng.random((40, 2)))
    values = new.z + np.sqrt(example.noise) * rng.standard_normal(len(new))
    found = fit.predict(new, target="observed")
    return float(np.mean((found["lower"].values < values) & (values < found["upper"].values)))


def beside(name: str, errors: Any, published: tuple[int, int]) -> None:
    mean, se = np.mean(errors), np.std(errors, ddof=1) / np.sqrt(len(errors))
    paper, paper_se = np.array(published) / 1e4
    z = (mean - paper) / np.hypot(se, paper_se)
    print(
        f"{name:28} {mean:.4f} ({se:.4f})   published {paper:.4f} ({paper_se:.4f})   z = {z:+.1f}", flush=True
    )


def table1(replicates: int = 50) -> None:
    for (times, penalty), published in TABLE_1.items():
        examples = (cosine_waves(times, random_seed=seed) for seed in range(replicates))
        fits = [model(example, basis=example.bases[0], penalty=penalty).fit() for example in examples]
        medians = np.median([fit.params["random_effects_eigenvalues"] for fit in fits], axis=0)
        two = np.mean([fit.params["random_effects_rank"] == 2 for fit in fits])
        print(
            f"T = {times}, τ = {penalty}: {medians.round(1).tolist()}, rank 2 in {two:.0%}"
            f"\n  published {published}"
        )


def table2(replicates: int = 100) -> None:
    errors = []
    for example in (bivariate_square(random_seed=seed) for seed in range(replicates)):
        options = [{"basis": basis, "bins": bins} for basis in example.bases for bins in (24, 16)]
        options.append({"candidates": example.bases, "bins": [24, 16]})
        errors.append([score(example, model(example, known=True, **o).fit())["mspe"] for o in options])
    names = [f"{basis}, bins of {side} × {side}" for basis in BASES for side in (2, 3)] + [
        "Chosen among the eight"
    ]
    for name, found, published in zip(names, np.transpose(errors), TABLE_2, strict=True):
        beside(name, found, published)


def table3(replicates: int = 20) -> None:
    """Many times average out by themselves, so they get fewer replicates."""
    for column, times in enumerate(TIMES):
        errors: dict[int, list[float]] = {folds: [] for folds in TABLE_3}
        for seed in range(max(replicates * 9 // max(times, 9), replicates // 10, 2)):
            example = bivariate_square(times, random_seed=seed)
            for folds, found in errors.items():
                options = {"folds": folds} if folds else {"penalty": 0}
                fit = model(example, known=True, basis=example.bases[2], **options).fit()
                found.append(score(example, fit, times)["mspe"])
        for folds, found in errors.items():
            beside(f"T = {times}, {f'{folds} folds' if folds else 'τ = 0'}", found, TABLE_3[folds][column])


def waves(replicates: int = 50) -> None:
    """Example 4.1: the posterior against the cross-validated closed form."""
    for times in (20, 50):
        rows = []
        for seed in range(replicates):
            example, rng = cosine_waves(times, random_seed=seed), np.random.default_rng([seed, 1])
            point = model(example, basis=example.bases[0]).fit()
            posterior = point.model.sample(
                init=point, random_seed=seed, maxdepth=3, target_accept=0.8, **QUICK
            )
            for name, fit in {"closed form": point, "posterior": posterior}.items():
                rows.append(
                    {"fit": name, **score(example, fit, 10), "new": observed_coverage(example, fit, rng)}
                )
        table = pd.DataFrame(rows).groupby("fit")
        summary = table.mean().assign(median_mspe=table.mspe.median(), se=table.mspe.sem())
        gain = 1 - summary.mspe["posterior"] / summary.mspe["closed form"]
        print(f"T = {times}\n{summary.round(3)}")
        print(f"MSPE {gain:.1%} lower (target 25%); latent 0.92 to 0.98, new 0.93 to 0.97", flush=True)


def square(replicates: int = 100) -> None:
    """Example 4.3 with one time: the posterior on the paper's best basis, and on the default one."""
    for name in ("ThinPlate 19", "default"):
        rows = []
        for seed in range(replicates):
            example = bivariate_square(random_seed=seed)
            options = {} if name == "default" else {"basis": example.bases[2]}
            fit = model(example, known=True, **options).sample(random_seed=seed, maxdepth=2, **QUICK)
            rows.append(score(example, fit) | {"closed form": score(example, fit.point)["mspe"]})
        print(
            f"{name} (target 0.0250, aim 0.020)\n{pd.DataFrame(rows).agg(['mean', 'sem']).round(4)}",
            flush=True,
        )


def asymmetry(times: int = 81) -> None:
    example = bivariate_square(times)
    sites = pd.DataFrame({"x": [0.1, 0.5], "y": [0.9, 0.5]})
    fit = model(example, known=True, basis=example.bases[2]).sample(random_seed=1, maxdepth=6, **QUICK)
    found = fit.covariance(sites, prob=0.95).sel(response="z1", other_response="z2").values
    truth = example.covariance(sites, sites)[:, :, 0, 1]
    for name, (a, b) in {"C12(a, b)": (0, 1), "C12(b, a)": (1, 0)}.items():
        mean, lower, upper = found[:, a, b]
        print(f"{name}: {mean:.2f} ({lower:.2f} to {upper:.2f}), true {truth[a, b]:.2f}")


def convergence() -> None:
    """The default sampler on each example, over every reported quantity, M included."""
    import arviz as az

    for example, index in ((cosine_waves(), 0), (bivariate_line(), 1), (bivariate_square(), 2)):
        idata = (
            model(example, known=index == 2, basis=example.bases[index])
            .sample(random_seed=1, progressbar=False)
            .idata
        )
        r_hat = max(float(v.max()) for v in az.rhat(idata).data_vars.values())
        ess = min(float(v.min()) for v in az.ess(idata).data_vars.values())
        divergences = int(idata["sample_stats"]["diverging"].sum())
        print(
            f"{example}: R-hat {r_hat:.3f} (≤ 1.01), ESS {ess:.0f} (≥ 400), {divergences} divergences (0)",
            flush=True,
        )


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        begun = time.process_time()
        work()
        times.append(time.process_time() - begun)
    return min(times)


def selection() -> None:
    example = bivariate_square()
    took = seconds(lambda: model(example, known=True, candidates=example.bases, bins=[24, 16]).fit(), 3)
    print(f"eight-way selection: {took:.2f} s (target 2 s, published 9 minutes)")


def million(sites: int = 1_000_000) -> None:
    example, centres = cosine_waves(10, sites), lattice(np.linspace(0, 1, 20), np.linspace(0, 1, 10))
    basis, coords = bk.Bisquare(centres, 0.17), example.data[["x", "y"]].to_numpy()[:sites].copy()
    values = example.data.z.to_numpy().reshape(10, sites).T

    def floor() -> None:
        gram, cross = np.zeros((200, 200)), np.zeros((200, 10))
        for start in range(0, sites, 4096):
            functions = basis(coords[start : start + 4096])
            gram += functions.T @ functions
            cross += functions.T @ values[start : start + 4096]

    built: list[bk.Model] = []
    least, building = seconds(floor), seconds(lambda: built.append(model(example, basis=basis)))
    fitting = seconds(built[0].fit)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"basis, F'F and F'Z {least:.1f} s; Model() {building:.1f} s; fit() {fitting:.1f} s")
    print(
        f"fit() takes {fitting / least:.1f} times the floor (target 3); peak memory {peak:.1f} GB (target 4)"
    )


def gradient(sites: int = 100_000) -> None:
    costs = []
    for size in (1000, sites):
        example = cosine_waves(10, size)
        point = model(example, basis=example.bases[0], patterns=4).fit()
        covariance, start = point._estimate.covariance.for_sampling(point._estimate.params)
        density, at = (
            log_posterior(solver_for(covariance, point.model._observations)),
            covariance.space.pack(start),
        )
        costs.append(seconds(lambda density=density, at=at: [density(at) for _ in range(100)], 10) * 10)
    print(
        f"{costs[0]:.2f} ms, and {costs[1]:.2f} ms at n = {sites:,}: ratio {costs[1] / costs[0]:.2f} (≤ 1.5)"
    )


if __name__ == "__main__":
    studies = (table1, table2, table3, waves, square, asymmetry, convergence, selection, million, gradient)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=[study.__name__ for study in studies])
    parser.add_argument("--replicates", "--sites", dest="size", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bk.KrigingWarning)
    chosen: Any = next(study for study in studies if study.__name__ == arguments.study)
    chosen(*([] if arguments.size is None else [arguments.size]))
