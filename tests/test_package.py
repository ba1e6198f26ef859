import ast
import subprocess
import sys
import tomllib
from importlib.util import resolve_name
from pathlib import Path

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


def test_imports_go_one_way():
    depth = {name: k for k, line in enumerate(LAYERS) for name in line.split()}
    root, upward = Path(nonparsel.__file__).parent, []
    for file in root.rglob("*.py"):
        parts = file.relative_to(root.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or node.names[0].name)
                target = resolve_name(name, ".".join(parts[:-1])).split(".")[1]
                if target != parts[1] and depth[target] <= depth[parts[1]]:
                    upward.append(f"{file.relative_to(root)} imports {target}")
    assert not upward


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
