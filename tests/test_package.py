"""The package's shape: what it installs, what it imports, and what it makes public."""

import ast
import configparser
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import tagloss

ROOT = Path(__file__).parents[1]
# A module may import from its own layer and those before it.
LAYERS = [
    ["_version", "_limits", "_errors", "_labels", "_markup", "datasets"],
    ["_engine"],
    ["_columns", "_sample"],
    ["_files", "records"],
    ["_design"],
    ["_results"],
    ["_models", "formula"],
    ["_comparison", "classical", "assumptions", "export", "planning", "_plots", "_report"],
    ["_cli", "__main__", "__init__"],
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def top_level_imports(path):
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_flow_one_way():
    for path in (ROOT / "tagloss").rglob("*.py"):
        own = Path(path.relative_to(ROOT / "tagloss").parts[0]).stem
        for package, _, rest in (name.partition(".") for name in top_level_imports(path)):
            if package == "tagloss" and rest:
                assert RANK[rest.split(".")[0]] <= RANK[own], f"{path} imports {rest}"
            assert own != "_engine" or package not in ("pandas", "patsy", "statsmodels"), path


def test_every_package_is_installed():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("tagloss/**/*.py")}
    assert set(setup["options"]["packages"].split()) == found | {"tagloss._data"}


def test_importing_loads_no_extra():
    code = "import sys, tagloss.formula.api; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "tagloss" in loaded
    assert not loaded & {"matplotlib", "joblib", "tqdm", "openpyxl"}


@pytest.mark.parametrize("name", sorted(set(tagloss.__all__) - {"__version__"}))
def test_public_names_are_documented(name):
    item, page = getattr(tagloss, name), (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [getattr(item, each) for each in item.__all__] if inspect.ismodule(item) else [item]
    assert all(member.__doc__ for member in members)
    assert f"tagloss.{name}\n" in page
