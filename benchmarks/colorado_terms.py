"""Choose the terms of models/colorado.toml by cross-validation over the 79 training stations alone.

Each candidate has the paper's one EOF. That with the lowest CRPS on the log scale is taken.
The validation stations are never read.
"""

import argparse
import warnings

import pandas as pd

import bayeskrig as bk

FORMULA = "log1p(ppt) ~ C(month) + elevation_m + tmax + I(tmax - tmin)"
ELEVATION, LASTING = bk.Varying("elevation_m"), bk.Persistent(bk.Exponential())
CANDIDATES = {
    "exponential": bk.Exponential(),
    "+ persistent field": bk.Exponential() + LASTING,
    "+ persistent station effect": bk.Exponential() + bk.Persistent(bk.Microscale()),
    "+ varying elevation": bk.Exponential() + ELEVATION,
    "+ varying elevation + persistent field": bk.Exponential() + ELEVATION + LASTING,
    "correlated varying level and elevation": bk.Varying(["1", "elevation_m"]),
    "correlated varying level and elevation + persistent field": bk.Varying(["1", "elevation_m"]) + LASTING,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bk.KrigingWarning)
    train, rows = bk.datasets.colorado().query("split == 'train'"), {}
    for name, field in CANDIDATES.items():
        field = bk.EOF(rank=1) + field
        model = bk.Model(FORMULA, train, coords=("lon", "lat"), crs="EPSG:4326", time="date", field=field)
        rows[name] = bk.cross_validate(model, options.folds).iloc[0]
    print(pd.DataFrame(rows).T.sort_values("crps").round(4).to_string())


if __name__ == "__main__":
    main()
