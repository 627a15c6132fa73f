"""Show that the pinned numbers bite: change one constant at a time, and see whether they notice.

    python tests/reference/mutate.py [part of a constant's path or name ...]

Each numeric constant at the top of a module of `_statistics` or `_evaluation` is cut by a fifth, in
a copy of the package. All of them take about an hour.
"""

import ast
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
FOLDERS = ("_statistics", "_evaluation")
CUT = 0.8


def changed(value):
    if isinstance(value, tuple):
        return tuple(map(changed, value))
    return min(round(CUT * value), value - 1) if isinstance(value, int) else CUT * value


def constants(path):
    """Each constant's name and value, and the module's text with that value changed."""
    tree = ast.parse(path.read_text("utf-8"))
    for node in tree.body:
        if not isinstance(node, ast.Assign):
            continue
        original = node.value
        try:
            value = eval(ast.unparse(original), {"__builtins__": {}, "float": float})
            node.value = ast.Constant(changed(value))
        except (NameError, TypeError):
            continue  # not plain numbers
        yield ast.unparse(node.targets[0]), value, ast.unparse(tree)
        node.value = original


def first_failure(copy):
    command = [sys.executable, "-m", "pytest", "-xq", "tests/test_reference_numbers.py"]
    printed = subprocess.run(command, cwd=copy, capture_output=True, text=True, check=False).stdout
    failures = [line for line in printed.splitlines() if line.startswith(("FAILED", "ERROR"))]
    return failures[0].partition("[")[2].partition("]")[0] or failures[0] if failures else None


def main(wanted):
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("xrfactor", "tests"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if case := first_failure(copy):
            sys.exit(f"The case {case!r} fails with no constant changed.")
        paths = [path for each in FOLDERS for path in (copy / "xrfactor" / each).rglob("*.py")]
        for path in sorted(paths):
            original = path.read_text("utf-8")
            for name, value, text in list(constants(path)):
                label = f"{path.relative_to(copy / 'xrfactor')} {name}"
                if wanted and not any(part in label for part in wanted):
                    continue
                path.write_text(text, "utf-8")
                case = first_failure(copy)
                verdict = f"noticed by {case!r}" if case else "NOT NOTICED"
                print(f"{label} = {value}: {verdict}", flush=True)
            path.write_text(original, "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
