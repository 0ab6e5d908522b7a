import ast
from pathlib import Path

import jaxbg

# A package imports only those before it.
ORDER = [
    *("errors", "files", "solve", "network", "bondgraph", "reduce", "simulate", "analysis"),
    *("fit", "io", "sweep", "cardiac", "report", "cli"),
]
ROOT = Path(jaxbg.__file__).parent


def imports(path):
    """The packages that a module needs in order to load. A method such as `plot` may reach further."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxbg."):
            yield node.module.split(".")[1]


def test_packages_import_only_those_before_them():
    upward = [
        f"{path.relative_to(ROOT)} imports {package}"
        for path in ROOT.glob("*/**/*.py")
        for package in imports(path)
        if ORDER.index(package) > ORDER.index(path.relative_to(ROOT).parts[0])
    ]
    assert upward == []


def test_every_public_name_loads():
    assert [name for name in jaxbg.__all__ if not getattr(jaxbg, name).__doc__] == []
    assert callable(jaxbg.simulate)
    assert callable(jaxbg.sweep)
