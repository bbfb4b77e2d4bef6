"""Imports point down the layers and form no circle. Those inside functions and under TYPE_CHECKING count too."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def documented_layers():
    """From the table in docs/architecture.md, top first. Names in one row may not import each other."""
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("\n## ")[0]
    rows = [re.findall(r"`(\w+)(?:/|\.py)`", line.split("|")[1]) for line in table.splitlines() if line[:3] == "| `"]
    return {name: rank for rank, row in enumerate(rows) for name in row}


def sources():
    paths = (ROOT / "qlbm_tn").rglob("*.py")
    return {".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8") for path in paths}


def imports(module, modules):
    """Every module that ``module`` names in an import. A package stands for its __init__."""
    for node in ast.walk(ast.parse(modules[module])):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ".".join([*module.split(".")[: -node.level] * bool(node.level), *filter(None, [node.module])])
            inner = [f"{base}.{alias.name}" for alias in node.names]
            names = [name if {name, f"{name}.__init__"} & modules.keys() else base for name in inner]
        else:
            continue
        yield from (f"{name}.__init__" if f"{name}.__init__" in modules else name for name in names)


def faults(modules):
    ranks, found = documented_layers(), []
    graph = {module: set(imports(module, modules)) for module in modules}
    for module, targets in graph.items():
        layer = module.split(".")[1]
        for target in targets:
            if target.split(".")[0] in ("numba", "llvmlite", "cupy") and layer != "backends":
                found.append(f"{module} knows {target}")
            elif target.split(".")[0] == "qlbm_tn":
                other = target.split(".")[1]
                if other != layer and ranks[other] <= ranks[layer]:
                    found.append(f"{module} imports {target}, which is not below it")
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        found.append(f"a circle: {error.args[1]}")
    return found


def test_every_import_points_down_and_none_closes_a_circle():
    modules = sources()
    assert {module.split(".")[1] for module in modules} == documented_layers().keys()
    assert faults(modules) == []


@pytest.mark.parametrize(
    ("module", "line", "fault"),
    [
        ("writers.vtk", "def late():\n    from qlbm_tn.results.result import Result", "not below"),
        ("tensor.chain", "if TYPE_CHECKING:\n    import qlbm_tn.problem.lattice", "not below"),
        ("errors", "from qlbm_tn import simulation", "not below"),
        ("methods.march", "import qlbm_tn", "not below"),
        ("scheme.flow", "from ..run import budget", "not below"),
        ("results.snapshot", "def late():\n    from qlbm_tn.results import result", "a circle"),
        ("methods.march", "def late():\n    import cupy", "knows cupy"),
    ],
)
def test_an_import_that_breaks_the_rules_is_found(module, line, fault):
    modules = sources()
    modules[f"qlbm_tn.{module}"] += f"\n{line}\n"
    assert any(fault in found for found in faults(modules))


def test_no_property_assigns_to_its_object():
    for module, text in sources().items():
        for function in (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.FunctionDef)):
            if any("property" in ast.unparse(decorator) for decorator in function.decorator_list):
                written = [node for node in ast.walk(function) if isinstance(getattr(node, "ctx", None), ast.Store)]
                assert not [node for node in written if ast.unparse(node).startswith("self.")], (module, function.name)


def test_no_two_public_classes_share_a_name():
    names = [name for text in sources().values() for name in re.findall(r"^class ([A-Z]\w*)", text, re.M)]
    assert sorted(names) == sorted(set(names))
