import ast
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import csmap_jax

PACKAGE = Path(csmap_jax.__file__).parent
LAYERS = [
    {"records", "errors", "config", "runtime", "workers", "version"},
    {"geometry"},
    {"formats"},
    {"alignment", "vector", "prior", "camera", "generative", "topology", "lane_graph", "update"},
    {"scale", "data", "training", "evaluation", "pictures", "report"},
    {"pipelines"},
    {"cli", "__main__", "__init__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_modules(path):
    """Those inside functions and those for type checking too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for top, _, name in ((prefix + alias.name).partition(".") for alias in node.names):
                assert top not in ("configs", "experiments", "tests"), path
                if top == "csmap_jax":
                    yield name if name in MODULES else name.rpartition(".")[0] or "__init__"


IMPORTS = {name: set(imported_modules(path)) for name, path in MODULES.items()}


def part(module):
    return module.partition(".")[0]


def test_imports_run_one_way():
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert [(module, other) for module, other in pairs if RANK[part(other)] > RANK[part(module)]] == []


@pytest.mark.parametrize("unit", [str, part], ids=["modules", "packages"])
def test_no_imports_run_in_a_circle(unit):
    graph = graphlib.TopologicalSorter()
    for module, others in IMPORTS.items():
        graph.add(unit(module), *set(map(unit, others)) - {unit(module)})
    assert set(graph.static_order()) == set(map(unit, MODULES))


def test_help_does_not_import_jax():
    program = "import sys, csmap_jax.cli.main as m; m.build_parser(); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_the_architecture_page_names_real_functions():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    names = re.findall(r"`(\w+\.\w+)\.(\w+)`", page)
    assert len(names) > 20
    for module, name in names:
        assert hasattr(importlib.import_module(f"csmap_jax.{module}"), name), name
