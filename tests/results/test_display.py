import sys
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import lognorm

import bayeskrig as bk
from bayeskrig.core.parallel.tasks import NotebookProgress
from bayeskrig.results.display import number


class Page(HTMLParser):
    """What a browser makes of an object: its tags, its text, and its table rows by their first cell."""

    def __init__(self, thing):
        super().__init__()
        self.tags, self.text, self._rows, self._in_cell = set(), "", [], False
        self.feed(thing._repr_html_())
        self.rows = {row[0]: row[1:] for row in self._rows}

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._rows += [[]] * (tag == "tr")
        if tag in ("td", "th"):
            self._rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell = False

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self._rows[-1][-1] += data


@pytest.fixture(scope="module")
def posterior():
    table = bk.datasets.meuse()[::4].rename(columns={"x": "<u>x", "zinc": "<s>zinc"})
    table["kind"] = np.where(table.dist > 0.2, "<b>far</b>", "0 near")
    field = bk.Exponential(range=bk.Prior("LogNormal", mu=5, sigma=1))
    model = bk.Model("log(`<s>zinc`) ~ kind", table, coords=("<u>x", "y"), field=field, noise=bk.Noise(0.05))
    return model.sample(30, 30, 2, random_seed=0, progressbar=False, cores=1)


@pytest.mark.filterwarnings("ignore:the sampler has not converged")
def test_the_users_text_stays_text(posterior):
    pages = [Page(thing) for thing in (posterior, posterior.point, posterior.model, bk.Noise(sd="<s>zinc"))]
    for page in pages:
        assert "<s>zinc" in page.text
        assert not page.tags & {"b", "s", "u"}
    assert "<b>far</b>" in pages[0].text
    assert "<u>x" in pages[2].text


def test_a_model_shows_where_its_priors_put_their_mass(posterior):
    rows = Page(posterior.model).rows
    ends = [float(end) for end in rows["exponential_range"][1].split(" to ")]
    assert ends == pytest.approx(lognorm(1, scale=np.exp(5)).interval(0.95), rel=0.005)
    assert rows["noise_variance"] == ["fixed at 0.05", ""]


def test_a_fit_shows_its_summary_and_its_problems(posterior):
    page, expected = Page(posterior), posterior.summary().loc["exponential_range"]
    assert page.rows[""] == list(expected.index)
    assert [float(cell) for cell in page.rows["exponential_range"]] == pytest.approx(expected, rel=0.05)
    assert "raise draws" in page.text
    assert Page(posterior.point).rows["exponential_range"][1] == ""


def test_a_sum_has_a_row_for_each_term():
    assert list(Page(bk.EOF(rank=2) + bk.Exponential()).rows) == ["term", "EOF(rank=2)", "Exponential()"]


def test_numbers_of_everyday_size_have_no_exponent():
    values = [98049.7, -9999.7, 12.3456, 1.23456e-6, 2e9, np.nan]
    assert list(map(number, values)) == ["98050", "-10000", "12.35", "1.235e-06", "2e+09", ""]


def test_a_notebooks_progress_bar_moves_and_then_vanishes_even_after_an_error(monkeypatch):
    shown = []

    def display(bundle, **_):
        shown.append(bundle["text/html"])
        return SimpleNamespace(update=display)

    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))

    def work():
        with NotebookProgress() as progress:
            task = progress.add_task("Sampling", total=1000)
            for done in (1, 2, 500):
                progress.update(task, completed=done)
            progress.advance(task, 250)
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        work()
    assert [html.rpartition(" ")[2] for html in shown] == ["0%", "50%", "75%", ""]
