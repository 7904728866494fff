import importlib.util
import json
import runpy
import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("colabs/*.ipynb"))
# What a notebook's text claims, in terms of its variables.
CLAIMS = {
    "latent_optimisation": "any(line.source == 'generated' for line in found.lines)",
    "learning_a_weight": "shares[-1] > 0.8 and losses[-1] < 0.7 * losses[0]",
    "tracks_alone": "raster[driven > 0.9].mean() < 0.1 * raster[..., 2].max(axis=1).mean()",
}


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def pictures(notebook):
    return sum("image/png" in one.get("data", ()) for cell in code_cells(notebook) for one in cell["outputs"])


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_to_as_many_pictures_as_it_stores(path):
    notebook, names = runpy.run_path(str(ROOT / "docs/generate.py"))["run_notebook"](path)
    assert pictures(notebook) == pictures(json.loads(path.read_text()))
    if path.stem in CLAIMS:
        assert eval(CLAIMS[path.stem], names)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_pictures_and_installs_csmap_without_replacing_numpy_or_jax(path, monkeypatch):
    """As on Colab, where all but csmap is installed. pip is a stand-in that records its arguments."""
    notebook, calls, names = json.loads(path.read_text()), [], {}
    monkeypatch.setattr(subprocess, "check_call", calls.append)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name != "csmap_jax")
    exec("".join(code_cells(notebook)[0]["source"]), names)
    (command,) = calls
    assert {names["SOURCE"], *(f"{name}=={version(name)}" for name in ("jax", "jaxlib", "numpy"))} <= set(
        command
    )
    assert pictures(notebook)
