"""Every Python example in the README and the manual runs, and every link between the pages holds."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayeskrig as bk

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::bayeskrig.KrigingWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    sample = bk.Model.sample

    def briefly(model, draws=None, tune=None, chains=None, **keywords):
        return sample(model, 25, 40, 2, **keywords | {"cores": 1, "progressbar": False})

    monkeypatch.setattr(bk.Model, "sample", briefly)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
