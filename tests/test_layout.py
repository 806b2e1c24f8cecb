"""Each part of the package imports only from the parts before it."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import akmlib

PACKAGE = Path(akmlib.__file__).parent
LAYERS = [
    {"arrays", "errors", "exports", "notices", "penalties"},
    {"runtime"},
    {"network"},
    {"linalg"},
    {"data"},
    {"datasets", "spells"},
    {"estimators"},
    {"theory"},
    {"inference"},
    {"simulation", "exhibits"},
    {"batch", "report", "cli"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imports(path):
    """Every name in akmlib that the file imports, inside functions too.

    A result's `plot` method is the one exception: it hands the result to a figure, when called.
    """
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and node.name == "plot":
            node.body = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.startswith("akmlib."))


def is_old_path(path):
    return path.read_text(encoding="utf-8").startswith('"""An import path of an earlier release.')


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


FILES = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.stem[0] != "_"]
CURRENT = [path for path in FILES if not is_old_path(path)]


def test_no_part_imports_from_a_later_one():
    faults = [
        (module_name(path), name)
        for path in CURRENT
        for name in imports(path)
        if name != "akmlib.__version__"
        and LEVEL[name.split(".")[1]] > LEVEL[module_name(path).split(".")[1]]
    ]
    assert len(CURRENT) > 100 and faults == []


def test_the_package_never_uses_its_own_old_paths():
    old = tuple(f"{module_name(path)}." for path in FILES if is_old_path(path))
    used = [name for path in CURRENT for name in imports(path) if f"{name}.".startswith(old)]
    assert old and used == []


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("akmlib.network.block_model", "pandas"),
        ("akmlib.linalg", "pandas"),
        ("akmlib.theory, akmlib.theory.experiments", "akmlib.data"),
        ("akmlib.cli.arguments", "numpy"),
    ],
)
def test_what_a_part_must_not_load(module, unwanted):
    code = f"import sys, {module}; sys.exit({unwanted!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_importing_leaves_the_import_system_alone():
    code = "import sys; before = sys.meta_path[:]; import akmlib; sys.exit(sys.meta_path != before)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
