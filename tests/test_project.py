"""The manual's code runs, and the package keeps its shape."""

import ast
import contextlib
import inspect
import io
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import xrfactor

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("docs/how-to/*.md")),
    ]
    if "```python" in page.read_text("utf-8")
]


def run_page(page):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
        plt.close("all")
    return namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(page)["model"].n_factors > 0


def test_the_volatility_pages_hedge_has_a_finite_risk(tmp_path):
    with contextlib.chdir(tmp_path):
        page = run_page(ROOT / "docs" / "volatility.md")
    std = page["risk"]["std"]
    assert 0 < std.sel(book="hedged") < 0.2 * std.sel(book="long")
    assert page["limits"]["exact"].sel(book="short") > page["limits"]["linear"].sel(book="short")
    np.testing.assert_allclose(page["on_nodes"].sum(), page["traded"].sum())


@pytest.fixture(scope="module")
def vendor():
    return runpy.run_path(ROOT / "examples" / "vendor_table.py")


def with_dates(first, second):
    return lambda text: text.replace("04JAN1996", first).replace("01FEB1996", second).encode()


EXPORTS = {
    "plain": str.encode,
    "short years": with_dates("04JAN96", "01FEB96"),
    "spreadsheet": with_dates("4-Jan-96", "1-Feb-96"),
    "ISO": with_dates("1996-01-04", "1996-02-01"),
    "with a time": with_dates("1996-01-04 00:00:00", "1996-02-01T00:00"),
    "digits": with_dates("19960104", "19960201"),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "title": lambda text: f"Société, by date and delta\n\n{text},,,,\n".encode("cp1252"),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_the_vendor_recipe_gives_the_right_cube(vendor, export, tmp_path):
    (path := tmp_path / "quotes.csv").write_bytes(EXPORTS[export](vendor["MADE_UP"]))
    cube = vendor["read_cube"](path)
    assert cube.dims == ("date", "days", "delta")
    assert cube.indexes["date"].strftime("%Y-%m-%d").tolist() == ["1996-01-04", "1996-02-01"]
    assert (cube.days.values.tolist(), cube.delta.values.tolist()) == ([30, 60], [25, 75])
    expected = [[[0.21, 0.26], [0.22, np.nan]], [[0.23, 0.28], [0.24, 0.29]]]
    np.testing.assert_allclose(cube, expected)


def test_the_vendor_recipe_does_not_guess(vendor):
    def days(first, second, **options):
        file = io.BytesIO(with_dates(first, second)(vendor["MADE_UP"]))
        return vendor["read_cube"](file, **options).date.dt.day.values.tolist()

    with pytest.raises(ValueError, match="ambiguous in '01/02/1996'"):
        days("04/01/1996", "01/02/1996")
    assert days("04/01/1996", "01/02/1996", date_format="%d/%m/%Y") == [4, 1]
    assert days("24/01/1996", "01/02/1996") == days("1/24/96", "2/1/96") == [24, 1]


WIDE_TABLE = """Date,1M 25C,1M_25P,2M 25 call,61D -25
04JAN1996,0.21,0.26,0.22,#N/A N/A
01FEB1996,0.23,0.28,0.24,0.29
"""


@pytest.mark.parametrize("export", EXPORTS)
def test_the_vendor_recipe_reads_wide_tables(vendor, export):
    cube = vendor["read_cube"](io.BytesIO(EXPORTS[export](WIDE_TABLE)))
    assert (cube.days.values.tolist(), cube.delta.values.tolist()) == ([30, 61], [25, 75])
    np.testing.assert_allclose(cube, vendor["read_cube"](io.StringIO(vendor["MADE_UP"])))


def test_the_vendor_recipe_keeps_apart_what_differs(vendor):
    def read(text, **options):
        return vendor["read_cube"](io.StringIO(text), **options)

    unsigned = re.sub(r"-(\d5),", r"\1,", vendor["MADE_UP"])
    assert read(unsigned).equals(read(vendor["MADE_UP"]))
    header = "ticker,date,days,delta,impl_volatility,source\n"
    first = "A,2021-03-15,30,50,0.15,x\n"
    two = header + first + "B,2021-03-16,30,50,0.75,x\n"
    np.testing.assert_equal(read(two, by="ticker").values.ravel(), [0.15, np.nan, np.nan, 0.75])
    assert read(header + 2 * first).item() == 0.15
    named = "date,EUR 1M ATM,GBP 1M ATM\n2021-03-15,7,9\n"
    assert read(named, by="name").sel(name="gbp").item() == 9
    for text, message in [
        (two, "Pass by='ticker'"),
        (named, "Pass by='name'"),
        (header + first + "A,2021-03-15,30,50,0.16,y\n", r"differ in \['source'\]"),
        (unsigned.replace("cp_flag", "other"), r"differ in \['other'\]"),
        (header + first.replace("50", "0.5"), "in percent"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(text)
    with pytest.warns(UserWarning, match=r"\['1m 25rr'\] name no node"):
        read("date,1M ATM,1M 25RR\n2021-03-15,7,0.4\n")


LAYERS = [
    "_interface",
    "_storage",
    "_labels",
    "_evaluation",
    "_statistics",
    "_covariance",
    "_linalg",
    "_passes",
]
UNKNOWN_TO = {
    "_statistics": ("xarray", "pandas", "dask"),
    "_evaluation": ("xarray", "pandas", "dask"),
    "_covariance": ("xarray", "pandas"),
    "_linalg": ("xarray", "pandas"),
    "_passes": ("xarray", "pandas"),
}


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_run_downward(layer):
    above = [f"xrfactor.{each}" for each in LAYERS[: LAYERS.index(layer)]]
    forbidden = (*above, *UNKNOWN_TO.get(layer, ()))
    imported = set()
    for path in (ROOT / "xrfactor" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {prefix + alias.name for alias in node.names}
    assert imported
    assert not [name for name in imported if name.startswith(forbidden)]


def statements(folder):
    for path in (ROOT / "xrfactor" / folder).rglob("*.py"):
        text = path.read_text("utf-8")
        for node in ast.walk(ast.parse(text)):
            yield f"{path.name}:{getattr(node, 'lineno', 0)}", node, text.splitlines()


def test_each_line_assigns_one_thing():
    def is_parallel(node):
        return isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)

    assignments = [(at, node) for at, node, _ in statements("") if isinstance(node, ast.Assign)]
    assert assignments
    assert not [at for at, node in assignments if is_parallel(node)]


@pytest.mark.parametrize("layer", ["_evaluation", "_statistics", "_covariance", "_linalg"])
def test_each_numerical_constant_has_a_comment(layer):
    comments = {}
    for at, node, lines in statements(layer):
        if isinstance(node, ast.Assign) and node.col_offset == 0:
            value = node.value.left if isinstance(node.value, ast.BinOp) else node.value
            if isinstance(value, ast.Constant) and isinstance(value.value, int | float):
                own_line, line_before = lines[node.end_lineno - 1], lines[node.lineno - 2]
                comments[at] = "#" in own_line or line_before.startswith("#")
    assert comments
    assert not [at for at, has_one in comments.items() if not has_one]


def test_methods_show_the_options_that_they_pass_on():
    declared = inspect.signature(xrfactor.fit).parameters
    for name in ("fit", "precision", "backtest", "whiteness_test"):
        shown = inspect.signature(getattr(xrfactor.FactorAccessor, name)).parameters
        assert shown["pairing"] == declared["pairing"]
    assert "cumulative" in inspect.signature(xrfactor.FactorModel.simulate).parameters


def test_extras_are_imported_only_when_used():
    script = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "matplotlib.pyplot", "zarr", "distributed"]))
import xrfactor
model = xrfactor.simulate.factor_model(chunks={"time": 50}).data.factor.fit()
model.plot.scree()
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert "Plots need matplotlib: install xrfactor's 'plot' extra" in result.stderr


@pytest.mark.slow
def test_a_source_tree_imports_without_being_installed():
    script = """
import importlib.metadata as metadata
discover = metadata.Distribution.discover
metadata.Distribution.discover = lambda **kw: [] if kw.get("name") == "xrfactor" else discover(**kw)
import xrfactor
print(xrfactor.__version__)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert re.fullmatch(r"\d+\.\d+\.\d+", printed.strip())


def test_the_citation_and_the_manual_name_this_release():
    assert f"\nversion: {xrfactor.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {xrfactor.__version__}\n" in (ROOT / "docs" / "changes.md").read_text("utf-8")
