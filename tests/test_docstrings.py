"""Every public callable says what it takes, in numpydoc's form, and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpydoc.docscrape import NumpyDocString

import bayeskrig as bk

# Users never call these themselves.
MADE_FOR_USERS = (bk.PointFit, bk.Posterior, bk.InputError, bk.KrigingWarning)


def exported():
    for prefix, module in {"bk": bk, "bk.plot": bk.plot, "bk.datasets": bk.datasets}.items():
        things = {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
        yield from ((name, thing) for name, thing in things.items() if not inspect.ismodule(thing))


def methods():
    for cls in (bk.Model, bk.PointFit, bk.Posterior):
        own = inspect.getmembers(cls, inspect.isfunction)
        yield from ((f"bk.{method.__qualname__}", method) for name, method in own if name[0] != "_")


PUBLIC = dict((*exported(), *methods()))


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_described(name):
    thing = PUBLIC[name]
    sections = NumpyDocString(inspect.getdoc(thing))
    described = {x.strip(" *") for item in sections["Parameters"] if item.desc for x in item.name.split(",")}
    taken = set() if thing in MADE_FOR_USERS else set(inspect.signature(thing).parameters) - {"self"}
    assert described == taken
    if inspect.isfunction(thing) and thing.__annotations__["return"] is not None:
        assert sections["Returns"]


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.filterwarnings("ignore:the sampler has not converged")
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    plt.close("all")
    assert attempted
    assert not failed


def test_the_reference_lists_each_name_once():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = [f"bk.{name}" for name in re.findall(r"^   ([A-Za-z][\w.]*)$", page, re.MULTILINE)]
    assert sorted(listed) == sorted(dict(exported()))
