"""Any library's frame or array gives the same model, and levels that are spelt alike are shown."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import bayeskrig as bk

AXIS = np.arange(4.0)
CUBE = xr.DataArray(
    np.random.default_rng(0).normal(size=(3, 4, 4)).cumsum(1).cumsum(2),
    {"time": pd.date_range("2021-01-01", periods=3), "y": AXIS, "x": AXIS},
    name="z",
)
TABLE = CUBE.to_dataframe().reset_index()
FORMS = {
    "polars": pl.from_pandas(TABLE),
    "polars, lazy": pl.from_pandas(TABLE).lazy(),
    "polars, dates": pl.from_pandas(TABLE).with_columns(pl.col("time").cast(pl.Date)),
    "arrow": pa.Table.from_pandas(TABLE),
    "pandas on arrow": TABLE.convert_dtypes(dtype_backend="pyarrow"),
    "records": TABLE.to_records(index=False),
    "series": CUBE.to_series(),
    "multi-index": CUBE.to_dataframe(),
    "stacked sites": CUBE.stack(site=("y", "x")),
    "stacked whole": CUBE.stack(row=("time", "y", "x")).to_dataset(),
}


def fitted(data):
    return bk.Model("z ~ 1", data, coords=("x", "y"), time="time", noise=bk.Noise(0.1)).fit()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_fits_and_predicts_as_the_plain_table(form):
    expected = fitted(TABLE).predict(TABLE)["mean"].values
    np.testing.assert_allclose(
        fitted(FORMS[form]).predict(FORMS[form])["mean"].values.ravel(), expected, 1e-6
    )


def test_a_stacked_prediction_unstacks():
    fit, stacked = fitted(TABLE), CUBE.stack(site=("y", "x"))
    for new in (stacked, stacked.chunk(site=5)):
        xr.testing.assert_allclose(fit.predict(new).unstack().compute(), fit.predict(CUBE))


def test_the_baseline_of_a_polars_factor_is_that_of_its_text():
    table = TABLE.assign(use=np.where(TABLE.x < 2, "urban", "rural"))
    frame = pl.from_pandas(table).with_columns(pl.col("use").cast(pl.Categorical))
    assert "use[T.urban]" in bk.Model("z ~ use", frame, coords=("x", "y"), time="time").fit().params["beta"]


def test_what_is_no_table_is_refused_by_its_library_and_name():
    with pytest.raises(bk.InputError, match=r"not numpy\.ndarray"):
        fitted(np.ones((3, 3)))


@pytest.mark.parametrize(
    "typo", ["Urban land", "urban land.", "ｕｒｂａｎ land", "urban  land", "urban-land", "urban land "]
)
def test_levels_that_are_spelt_alike_are_shown(typo):
    table = TABLE.assign(use=["urban land", "rural", typo] * 16)
    for formula, time in (("z ~ use", "time"), ("z ~ x:C(use)", "time"), ("z ~ 1", "use")):
        with pytest.warns(bk.KrigingWarning, match="differ only in") as caught:
            bk.Model(formula, table, coords=("x", "y"), time=time)
        assert repr(typo) in str(caught[0].message)


def test_signs_that_carry_meaning_tell_levels_apart():
    table = TABLE.assign(use=["A+", "A", "<5 m", ">5 m", "1.5 m", "15 m", "-15 m", "b"] * 6)
    assert len(bk.Model("z ~ use", table, coords=("x", "y"), time="time").fit().params["beta"]) == 8
