"""A model reads only its own columns of a file, limits included, and names rows as the file does."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayeskrig as bk
from bayeskrig.cli import main
from bayeskrig.kriging.bound import bound_of

SOIL = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (12, 3)).round(2), columns=["x", "y", "cd"])
LOW, XY = SOIL.cd < 4, {"coords": ("x", "y")}
LIMITED = SOIL.assign(cd=SOIL.cd.astype(str).mask(LOW, "< 4.0"))
SPOILT = {
    "limit": ["<0.2", *np.linspace(1, 2, 11)],
    "unit": [*[20] * 5, "20 cm", *[30] * 6],
    "date": [f"{k + 1:02}/04/2023" for k in range(12)],
    "marks": ["1,5", *["2.5"] * 11],
}


@pytest.fixture
def saved(tmp_path):
    def saved(table, continental=False):
        text = table.to_csv(index=False, sep=";" if continental else ",")
        (path := tmp_path / "soil.csv").write_text(text.replace(".", ",") if continental else text)
        return path

    return saved


def observed(formula, data):
    found = bound_of(bk.Model(formula, data, **XY)).observations
    return found.values.tolist(), None if found.side is None else found.side.tolist()


@pytest.mark.parametrize("name", SPOILT)
def test_a_bad_column_stops_only_a_model_that_reads_it(saved, name):
    path = saved(SOIL.assign(other=SPOILT[name]))
    fit = bk.Model("cd ~ 1", path, **XY).fit()
    assert observed("cd ~ 1", path) == observed("cd ~ 1", SOIL)
    assert fit.condition(path).predict(path)["mean"].equals(fit.predict(SOIL)["mean"])
    for read in (lambda: bk.read_table(path), lambda: bk.Model("cd ~ other", path, **XY)):
        with pytest.raises(bk.InputError, match=r"column 'other'.* in row [27]\b"):
            read()


def test_the_command_line_passes_over_a_bad_column(saved, tmp_path):
    path = saved(SOIL.assign(other=SPOILT["unit"]))
    bk.Model("cd ~ 1", SOIL, **XY).fit().save(tmp_path / "fit.nc")
    assert not main(["predict", str(tmp_path / "fit.nc"), str(path), "--out", str(tmp_path / "map.csv")])
    assert len(pd.read_csv(tmp_path / "map.csv")) == 12


def test_a_formula_without_a_value_stops_only_a_model_that_reads_it(tmp_path):
    book = openpyxl.Workbook()
    for row in [[*SOIL, "twice"], *([*values, "=C2*2"] for values in SOIL.to_numpy().tolist())]:
        book.active.append(row)
    book.save(path := tmp_path / "soil.xlsx")
    assert observed("cd ~ 1", path) == observed("cd ~ 1", SOIL)
    with pytest.raises(bk.InputError, match="D2 holds a formula"):
        bk.Model("cd ~ twice", path, **XY)


def test_a_row_has_its_number_in_the_file_in_every_message(saved):
    path = saved(SOIL.assign(cd=SOIL.cd.mask(SOIL.index == 4, -9999)))
    path.write_text("A title\n\n" + path.read_text())
    with pytest.warns(bk.KrigingWarning, match="row 8 "), pytest.raises(bk.InputError, match="row 8,"):
        bk.Model("log(cd) ~ 1", path, **XY)
    path = saved(SOIL)
    assert bk.Model("cd ~ 1", path, **XY).data.equals(bk.read_table(path))


@pytest.mark.parametrize("continental", [False, True])
def test_limits_have_the_decimal_mark_and_the_missing_codes_of_any_column(saved, continental):
    expected = SOIL.cd.mask(LOW, 4).tolist(), (-1.0 * LOW).tolist()
    path = saved(LIMITED, continental)
    for data in (path, bk.read_table(path, text=["cd"]), pd.read_csv(path, sep=None, engine="python")["cd"]):
        data = SOIL.assign(cd=data) if isinstance(data, pd.Series) else data
        assert observed("censored(cd) ~ 1", data) == expected
    path = saved(LIMITED.assign(cd=["-9999.0", "-", *LIMITED.cd[2:]]), continental)
    with pytest.warns(bk.KrigingWarning, match="'cd' holds -9999 in row 2"):
        observed("censored(cd) ~ 1", path)
    table = bk.read_table(path, text=["cd"], missing=[-9999])
    assert observed("censored(cd) ~ 1", table) == (expected[0][2:], expected[1][2:])


@pytest.mark.parametrize("cell", ["<", "<LOD", "ND", "b.d.l."])
def test_a_non_detect_without_its_limit_is_refused(saved, cell):
    table = LIMITED.assign(cd=[*LIMITED.cd[:-1], cell])
    for data, row in ((table, 11), (saved(table), 13)):
        with pytest.raises(bk.InputError, match=f"in row {row}.*needs its limit"):
            observed("censored(cd) ~ 1", data)


def test_a_flag_without_its_limit_is_reported_wherever_data_come_in():
    flagged = SOIL.assign(flag=np.where(LOW, "left", "none"))
    fit = bk.Model("censored(cd, flag) ~ 1", flagged.assign(cd=SOIL.cd.mask(SOIL.cd > 8)), **XY).fit()
    emptied = flagged.assign(cd=SOIL.cd.mask(LOW))
    for use in (lambda data: observed("censored(cd, flag) ~ 1", data), fit.condition):
        with pytest.warns(bk.KrigingWarning, match=f"rows {LOW.idxmax()},.*no limit"):
            use(emptied)
