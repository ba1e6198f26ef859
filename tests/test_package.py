import ast
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import nonparsel

# A package imports only from those on later lines.
LAYERS = [
    "__init__ sklearn",
    "_front datasets",
    "_cosso _lagr _kernel",
    "_base",
    "_inference _reporting _smooths",
    "_penalized",
    "_rows _families _saving",
    "_formula",
    "_core",
    "_runtime",
    "exceptions",
]


# The same among the stages of reading a formula.
STAGES = [
    "__init__",
    "newdata classes outline",
    "wide",
    "lost_rows",
    "design",
    "gaps terms",
    "cells checks coding constraints cycles evaluate knots",
    "spec",
    "copula data",
    "parse",
]


def imports():
    """Each module's parts, and those of a module of ours that it imports."""
    root = Path(nonparsel.__file__).parent
    for file in root.rglob("*.py"):
        parts = file.relative_to(root.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or node.names[0].name)
                yield (
                    parts[1:],
                    tuple(resolve_name(name, ".".join(parts[:-1])).split(".")[1:]),
                )


@pytest.mark.parametrize(("inside", "layers"), [((), LAYERS), (("_formula",), STAGES)])
def test_imports_go_one_way(inside, layers):
    depth = {name: k for k, line in enumerate(layers) for name in line.split()}
    n, upward = len(inside), []
    for source, target in imports():
        if source[:n] == target[:n] == inside and depth[target[n]] < depth[
            source[n]
        ] + (not n):
            upward += [(source, target)] * (source[n] != target[n])
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    order = TopologicalSorter()
    for source, target in imports():
        order.add(source, target)
    assert len(list(order.static_order())) > 200


def test_importing_loads_nothing_heavy():
    heavy = {"matplotlib", "statsmodels.api", "sklearn", "dask"}
    script = f"import sys, nonparsel; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"[]"


def test_every_public_name_is_documented():
    for name in nonparsel.__all__:
        assert getattr(nonparsel, name).__doc__


def test_a_wheel_would_have_every_package():
    root = Path(nonparsel.__file__).parent
    found = {
        ".".join(f.parent.relative_to(root.parent).parts)
        for f in root.rglob("__init__.py")
    }
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    assert found <= set(project["tool"]["setuptools"]["packages"])
