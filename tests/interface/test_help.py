"""Each public object has its whole help, and an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import xrfactor
from xrfactor._interface.plots.model import ModelPlots

CLASSES = [xrfactor.FactorAccessor, xrfactor.FactorModel, ModelPlots, xrfactor.simulate.Simulation]
PUBLIC = {
    **{name: getattr(xrfactor, name) for name in xrfactor.__all__ if name != "simulate"},
    **{name: getattr(xrfactor.simulate, name) for name in xrfactor.simulate.__all__},
    **{
        f"{owner.__name__}.{name}": member
        for owner in CLASSES
        for name, member in inspect.getmembers(owner)
        if not name.startswith("_")
    },
}
FUNCTIONS = [name for name, each in PUBLIC.items() if inspect.isfunction(each)]


def section(name, heading):
    found = re.search(rf"{heading}\n-+\n(.*?)(\n\n\S|\Z)", inspect.getdoc(PUBLIC[name]), re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_help_is_whole(name):
    signature = inspect.signature(PUBLIC[name])
    headings = re.findall(r"^\**(\w[\w, ]*?)(?: :|$)", section(name, "Parameters"), re.MULTILINE)
    documented = [each for heading in headings for each in heading.split(", ")]
    assert documented == [each for each in signature.parameters if each != "self"]
    assert section(name, "Returns") or signature.return_annotation is None
    assert section(name, "See Also")


@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if "Warning" not in name or section(name, "Examples")]
)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    result = doctest.DocTestRunner(verbose=False).run(test)
    plt.close("all")
    assert result.attempted
    assert not result.failed


def test_the_accessor_shows_the_whole_text_of_fit():
    data = xrfactor.simulate.example_1().data
    assert "Examples" in data.factor.fit.__doc__
    assert "the period" in data.factor.fit.__doc__
    assert "data : DataArray" not in data.factor.fit.__doc__


def test_the_reference_has_a_page_for_each_object():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
    assert set(PUBLIC) <= set(re.findall(r"^   ~?([\w.]+)$", page, re.MULTILINE))
