import importlib.util
import json
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

COLABS = Path(__file__).parents[1] / "colabs"
NOTEBOOKS = sorted(COLABS.glob("*.ipynb"))
# What a notebook's text claims, in terms of its variables.
CLAIMS = {
    "latent_optimisation": "losses[-1] < 0.7 * losses[0]",
    "learning_a_weight": "shares[-1] > 0.8 and losses[-1] < 0.7 * losses[0]",
}


def code_cells(path):
    return [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_is_stored_clean_and_runs_to_its_pictures(path, tmp_path, monkeypatch):
    cells = code_cells(path)
    assert not any(cell["outputs"] for cell in cells)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: plt.savefig(f"shown-{plt.gcf().number}.png"))
    names = {}
    for cell in cells:
        exec(compile("".join(cell["source"]), f"{path.name}:{cell['id']}", "exec"), names)
    plt.close("all")
    assert list(tmp_path.glob("shown-*.png"))
    if path.stem in CLAIMS:
        assert eval(CLAIMS[path.stem], names)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_first_cell_installs_csmap_and_holds_numpy_and_jax(path, tmp_path, monkeypatch):
    """As on Colab, where all but csmap is installed. pip is a stand-in that records its arguments."""
    first_cell, calls = re.sub('SOURCE = ".*?"', 'SOURCE = ".."', "".join(code_cells(path)[0]["source"])), []

    def pip(command, **options):
        calls.append(command)
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(subprocess, "run", pip)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name != "csmap_jax")
    monkeypatch.chdir(COLABS)
    exec(first_cell, {})
    (command,) = calls
    package = "csmap-jax[train]" if path.stem == "fine_tuning" else "csmap-jax"
    assert f"{package} @ {COLABS.parent.resolve().as_uri()}" in command
    assert {f"{name}=={version(name)}" for name in ("jax", "jaxlib", "numpy")} <= set(command)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match="set SOURCE"):
        exec(first_cell, {})
