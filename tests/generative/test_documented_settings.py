"""The manual's tables against the settings that they describe."""

import re
from pathlib import Path

from csmap_jax.config import load_settings

PAGE = (Path(__file__).parents[2] / "docs/generative-mapping.md").read_text()


def values(preset):
    return {entry.name: entry.default for entry in load_settings(preset).generative.entries()}


def column(heading, index):
    table = PAGE.partition(heading)[2].partition("\n|")[2].partition("\n\n")[0]
    return " ".join(row.split("|")[index] for row in table.splitlines()[2:])


def test_the_table_of_stages_gives_the_real_defaults():
    stated, default = (
        dict(re.findall(r"`([\w.]+)=(\d+)`", column("## Latent optimisation", 3))),
        values("default"),
    )
    assert {"optimiser.iterations", "graph.joint_iterations"} <= set(stated)
    assert stated == {name: str(default[name]) for name in stated}


def test_the_table_of_departures_names_all_that_the_papers_preset_changes():
    default, paper = values("default"), values("paper")
    assert paper["optimiser.momentum"] == 0
    changed = {name for name in default if paper[name] != default[name]}
    assert set(re.findall(r"`([\w.]+)`", column("## Departures", 3))) == changed
