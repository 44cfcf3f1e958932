import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayeskrig as bk
from bayeskrig.cli import main
from bayeskrig.cli.file import Study, shipped
from bayeskrig.cli.run import map_cells, read_source, split
from bayeskrig.results.storage.description import arguments

MEUSE = bk.datasets.meuse()
HEAD = 'formula = "log(zinc) ~ sqrt(dist)"\ncoords = ["x", "y"]\n'
DATA = '[data]\ndataset = "meuse"\n'


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(text, *arguments):
    Path("study.toml").write_text(text, encoding="utf-8")
    return main(["run", "study.toml", *arguments])


@pytest.mark.filterwarnings("ignore:the sampler has not converged")
def test_a_run_writes_what_the_library_computes_and_predict_uses_its_fit(capsys):
    table = MEUSE[::2].assign(station=[f"0{i}" for i in range(78)], part=np.resize(["a", "a", "=b"], 78))
    table.to_csv("sites.csv", sep=";", decimal=",", index=False)
    sections = '[test]\nwhere = {part = "=b"}\n[sample]\ndraws = 30\ntune = 30\nchains = 1\ncores = 1\n'
    assert run(HEAD + sections + "[map]\nspacing = 200", "--data", "sites.csv", "--out", "out") == 0
    assert "Held-out comparison on 26 rows" in capsys.readouterr().out
    assert {path.name for path in Path("out").iterdir()} == {
        *("point.nc", "posterior.nc", "map.png", "parameters.png"),
        *("report.html", "variogram.png", "calibration.png", "effects.png", "residuals.png"),
        *("parameters.csv", "comparison.csv", "held_out.csv", "predictions.csv"),
    }

    train, test = table[table.part == "a"], table[table.part != "a"]
    fit = bk.Model("log(zinc) ~ sqrt(dist)", train, coords=("x", "y")).fit()
    errors = fit.predict(test, target="observed", scale="data")["mean"].values - test.zinc
    scores = pd.read_csv("out/comparison.csv", index_col=["scale", "fit"])["aspe"]
    held = pd.read_csv("out/held_out.csv", dtype={"station": str})
    assert scores["data", "reml"] == pytest.approx(np.mean(errors**2))
    assert scores["data", "posterior"] == pytest.approx(np.mean((held["mean"] - held["observed"]) ** 2))
    assert (held.station.tolist(), held.part[0]) == (test.station.tolist(), "'=b")

    assert main(["predict", "out/point.nc", "sites.csv", "--prob", "0.5"]) == 0
    expected = fit.predict(table, scale="data", prob=0.5)["upper"].values
    assert pd.read_csv("predictions.csv")["upper"].to_numpy() == pytest.approx(expected)
    for name in ("sites.nc", "sites.gpkg"):
        assert main(["predict", "out/point.nc", "sites.csv", "--out", name]) == 0
        assert bk.read_table(name).station.tolist() == table.station.tolist()


def test_the_point_fit_outlives_an_interruption_of_the_sampler(monkeypatch, capsys):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bk.Model, "sample", interrupt)
    assert run("map = false\n" + HEAD + DATA) == 130
    assert "interrupted" in capsys.readouterr().err
    assert bk.load("results/study/point.nc").params["exponential_range"] == pytest.approx(192.514, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD.replace("coords", "cords") + DATA, "unknown key 'cords'. Did you mean 'coords'"),
        (HEAD.replace("zinc", "zink") + DATA, "no column 'zink'.*Did you mean 'zinc'"),
        (HEAD + DATA + "[sampel]", "Did you mean 'sample'"),
        (HEAD + DATA + "[sample]\ndraw = 5", "Did you mean 'draws'"),
        (HEAD + DATA + '[sample]\ndraws = "many"', "must be a whole number"),
        (HEAD + DATA + "[sample]\nchains = 0", "1 or more"),
        (HEAD + DATA + "[sample]\ntarget_accept = 90.0", "between 0 and 1"),
        (HEAD + DATA + '[fit]\nmethod = "remel"', "'reml'"),
        (HEAD + DATA + '[[field]]\ntype = "Matren"', "Did you mean 'Matern'"),
        (HEAD + DATA + 'crs = "EPSG:28992"', "Move it above all sections"),
        (HEAD + DATA + '[test]\nwhere = {soil = "7"}', "holds out no row"),
        (HEAD + DATA + '[test]\nwhere = {soil = 1}\nresponses = ["zink"]', "Did you mean 'zinc'"),
        (HEAD + DATA + '[map]\ndataset = "jura"', "no column 'x'"),
        (HEAD + DATA.replace("meuse", "muese"), "Did you mean 'meuse'"),
        (HEAD + '[data]\nfile = "absent.csv"', "no file"),
        (HEAD + 'data = "sites.csv"', "must be a section"),
        (HEAD + "time = 3\n" + DATA, "time takes the name"),
        (HEAD.replace('["x", "y"]', "5") + DATA, "coords takes names"),
        (HEAD, "names no data"),
        (DATA, "has no 'formula'"),
        ("formula = log(zinc)", "not valid TOML.*line 1"),
        ("field = " + "[" * 5000, "nests|not valid"),
        ("#" * 1_000_001, "may have 1,000,000"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_mistake_in_a_model_file_gets_one_line(text, message, capsys):
    assert run(text) == 2
    assert re.fullmatch(f"error: .*({message}).*\n", capsys.readouterr().err)
    assert not list(Path().rglob("*.nc"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "colorada"], "Did you mean 'colorado'"),
        (["run", "meuse", "--output", "a"], "--output"),
        (["run", "meuse", "--out", "a.csv"], "a.csv"),
        (["rnu"], "rnu"),
        (["predict", "a.csv", "a.csv"], "a.csv"),
        (["predict", "fit.nc", "a.csv", "--out", "a.csv"], "would replace the input"),
    ],
)
def test_a_mistake_in_a_command_gets_a_line_or_two(arguments, message, capsys):
    Path("a.csv").write_text("x,y\n1,2\n")
    assert main(arguments) != 0
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) <= 2


def test_every_ready_model_and_the_manuals_example_builds_on_its_data():
    manual = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    Path("manual.toml").write_text(manual.split("```toml")[1].split("```")[0], encoding="utf-8-sig")
    assert {"colorado", "meuse"} <= shipped().keys()
    for name in (*shipped(), "manual.toml"):
        study = Study.read(name)
        if study.data:
            train, _ = split(read_source(study.data, Path()), study)
            assert len(bk.Model(data=train, **arguments(study.description)).data) == len(train)


def test_holding_out_one_response_keeps_the_others_in_training():
    text = 'formula = "Cd + Ni ~ 1"\n[test]\nwhere = {split = "test"}\nresponses = ["Cd"]'
    Path("study.toml").write_text(text)
    train, test = split(bk.datasets.jura(), Study.read("study.toml"))
    assert (train.Cd.count(), train.Ni.count(), test.Cd.count(), test.Ni.count()) == (259, 359, 100, 0)


def test_covariates_that_a_map_lacks_are_filled_from_its_time():
    rng = np.random.default_rng(0)
    x, y, height = rng.uniform(size=(3, 160))
    table = pd.DataFrame(
        {"x": x, "y": y, "height": height, "t": np.repeat([1, 2], 80), "z": rng.normal(size=160)}
    )
    table = table.eval("warmth = 10 * t - 6 * height + sin(3 * x)").assign(
        side=np.where(x < 0.5, "west", "east"), season=table.t * 3
    )
    pd.DataFrame({"x": [0.2, 0.8], "y": 0.5, "height": [0.1, 0.9]}).to_csv("cells.csv", index=False)
    Path("study.toml").write_text('[map]\nfile = "cells.csv"\ntime = 1')
    model = bk.Model("z ~ height + warmth + side + C(season)", table, coords=("x", "y"), time="t")
    cells, notes = map_cells(model, table, Study.read("study.toml"))
    assert cells.warmth.to_numpy() == pytest.approx(10 - 6 * cells.height + np.sin(3 * cells.x), abs=0.05)
    assert (cells.side.tolist(), cells.season.tolist(), len(notes)) == (["west", "east"], [3, 3], 2)


@pytest.mark.filterwarnings("default:there will be no map")
def test_sites_on_a_line_are_fitted_without_a_map(capsys):
    MEUSE[:30].assign(y=0).to_csv("line.csv")
    assert run("sample = false\n" + HEAD, "--data", "line.csv") == 0
    assert "warning: there will be no map" in capsys.readouterr().err
