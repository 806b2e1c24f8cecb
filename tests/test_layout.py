"""Each part of the package imports only from the parts before it, and no module from itself."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import akmlib

PACKAGE = Path(akmlib.__file__).parent
ORDER = """errors arrays notices arguments penalties runtime network linalg data datasets spells
    estimators theory disclosure exhibits inference simulation batch report paper cli
    __main__""".split()  # noqa: SIM905
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Every module of akmlib that it names: inside functions, and for types alone, too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [name if name in MODULES else node.module for name in names]
            yield from (name for name in names if name in MODULES)


GRAPH = {module: set(imports(module)) for module in MODULES}


def test_no_part_imports_from_a_later_one():
    def place(module):
        return ORDER.index(module.split(".")[1]) if "." in module else -1

    faults = [(one, other) for one in GRAPH for other in GRAPH[one] if place(other) > place(one)]
    assert len(GRAPH) > 100 and faults == []


def test_no_imports_go_round_in_a_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(MODULES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("akmlib.network.block_model", "pandas"),
        ("akmlib.linalg.control_regression", "pandas"),
        ("akmlib.theory, akmlib.theory.experiments", "akmlib.data"),
        ("akmlib.inference.table", "matplotlib"),
        ("akmlib.cli.arguments", "numpy"),
    ],
)
def test_what_a_part_must_not_load(module, unwanted):
    code = f"import sys, {module}; sys.exit({unwanted!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
