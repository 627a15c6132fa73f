"""The manual's code runs, and the package keeps its shape."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


def run_page(page):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
        plt.close("all")
    return namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(page)["model"].n_factors > 0


def test_the_vendor_recipe_gives_the_right_cube():
    page = run_page(ROOT / "docs" / "volatility.md")
    cube = page["cube"]
    assert cube.dims == ("date", "days", "delta")
    assert cube.indexes["date"].strftime("%Y-%m-%d").tolist() == ["1996-01-04", "1996-02-01"]
    assert (cube.days.values.tolist(), cube.delta.values.tolist()) == ([30, 60], [25, 75])
    expected = [[[0.21, 0.26], [0.22, np.nan]], [[0.23, 0.28], [0.24, 0.29]]]
    np.testing.assert_allclose(cube, expected)


LAYERS = ["_interface", "_storage", "_labels", "_statistics", "_linalg", "_passes"]
UNKNOWN_TO = {
    "_statistics": ("xarray", "pandas", "dask"),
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
