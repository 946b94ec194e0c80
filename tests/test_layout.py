"""The package keeps its shape: small folders, no import circle, each geometry in its own."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "mdmc_sphere"
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """Every module of the package that a file names, inside functions and for typing too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_folder_holds_more_than_16_modules():
    sizes = Counter(path.parent for path in MODULES.values() if not path.stem.startswith("__"))
    assert {folder.name: size for folder, size in sizes.items() if size > 16} == {}


def test_there_is_no_import_circle():
    graph = {name: set(imported_by(path)) & set(MODULES) for name, path in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_hardly_a_line_asks_for_the_kind_of_a_geometry():
    asks = re.compile(r"(isinstance\(.*|case |\) is (not )?)\b(Sphere|Patch|Car|CAR)\b")
    lines = [
        f"{path.name}: {line.strip()}"
        for path in MODULES.values()
        if path.parent.parent.name != "geometry"
        for line in path.read_text("utf-8").splitlines()
        if asks.search(line)
    ]
    assert len(lines) <= 5, lines
