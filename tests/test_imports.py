import ast
import importlib
import re
import subprocess
import sys
from pathlib import Path

import csmap_jax

PACKAGE = Path(csmap_jax.__file__).parent
LAYERS = [
    {"records", "errors", "config", "runtime", "process", "workers"},
    {"geometry"},
    {"formats"},
    {"alignment", "vector", "prior", "camera", "generative", "topology", "lane_graph", "update"},
    {"scale", "data", "training", "evaluation", "pictures", "report"},
    {"pipelines"},
    {"cli", "__main__", "__init__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            assert not any(name[0] in ("configs", "experiments", "tests") for name in names), path
            yield from (name[1] for name in names if name[0] == "csmap_jax")


def test_imports_run_one_way():
    upward = [
        (str(path.relative_to(PACKAGE)), part)
        for path in PACKAGE.rglob("*.py")
        for part in imported_parts(path)
        if RANK[part] > RANK[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert upward == []


def test_help_does_not_import_jax():
    program = "import sys, csmap_jax.cli.main as m; m.build_parser(); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_the_architecture_page_names_real_functions():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    names = re.findall(r"`(\w+\.\w+)\.(\w+)`", page)
    assert len(names) > 20
    for module, name in names:
        assert hasattr(importlib.import_module(f"csmap_jax.{module}"), name), name
