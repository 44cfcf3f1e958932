"""Small data sets over sites and times, and their covariance written out by hand."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayeskrig as bk

PARAMS = {
    "exponential_variance": 0.8,
    "exponential_range": 0.3,
    "persistent_gaussian_variance": 0.4,
    "persistent_gaussian_range": 0.5,
    "varying_variance": 0.2,
    "varying_range": 0.6,
    "microscale_variance": 0.05,
    "noise_variance": 0.15,
}


def table(seed=0, sites=12, times=5, kept=1.0, repeats=0):
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.random((sites, 3)), columns=["x", "y", "height"])
    rows = places.merge(pd.DataFrame({"t": range(times)}), how="cross").sample(frac=kept, random_state=seed)
    rows = pd.concat([rows, rows.head(repeats)], ignore_index=True)
    size = len(rows)
    return rows.assign(w=rng.normal(size=size), z=rng.normal(size=size) + 3, sd=rng.uniform(0.1, 0.5, size))


def model(data, covariate="height", persistent=True, sd=None, fixed=False):
    def given(name):
        return {k.removeprefix(f"{name}_"): v for k, v in PARAMS.items() if fixed and k.startswith(name)}

    field = (
        bk.Exponential(**given("exponential"))
        + bk.Varying(covariate, bk.Exponential(**given("varying")))
        + bk.Microscale(**given("microscale"))
    )
    if persistent:
        field += bk.Persistent(bk.Gaussian(**given("persistent_gaussian")))
    noise = bk.Noise(sd=sd, variance=PARAMS["noise_variance"] if fixed else bk.Prior("HalfNormal"))
    return bk.Model("z ~ w", data, coords=("x", "y"), time="t", field=field, noise=noise)


def field_covariance(a, b, covariate="height", persistent=True, p=PARAMS):
    h = cdist(a[["x", "y"]], b[["x", "y"]])
    fresh = p["exponential_variance"] * np.exp(-h / p["exponential_range"]) + p["microscale_variance"] * (
        h == 0
    )
    fresh += p["varying_variance"] * np.outer(a[covariate], b[covariate]) * np.exp(-h / p["varying_range"])
    lasting = p["persistent_gaussian_variance"] * np.exp(-((h / p["persistent_gaussian_range"]) ** 2))
    return fresh * np.equal.outer(a.t.values, b.t.values) + persistent * lasting


def data_covariance(data, covariate="height", persistent=True, sd=None, p=PARAMS):
    errors = p["noise_variance"] + (data[sd].values ** 2 if sd else np.zeros(len(data)))
    return field_covariance(data, data, covariate, persistent, p) + np.diag(errors)


def design(data):
    return np.column_stack([np.ones(len(data)), data.w])


def universal_kriging(sigma, cross, own, x, x_new, z):
    """Mean and error covariance, from the bordered kriging system."""
    system = np.block([[sigma, x], [x.T, np.zeros((x.shape[1],) * 2)]])
    right = np.hstack([cross, x_new])
    weights = np.linalg.solve(system, right.T)
    return weights[: len(z)].T @ z, own - right @ weights


def krige(data, new, covariate="height", persistent=True, sd=None):
    cross, own = (field_covariance(new, other, covariate, persistent) for other in (data, new))
    sigma = data_covariance(data, covariate, persistent, sd)
    return universal_kriging(sigma, cross, own, design(data), design(new), data.z.values)
