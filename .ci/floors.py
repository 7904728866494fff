"""Prints pip constraints that hold the dependencies and the `train` extra at their declared floors."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["train"]]:
    name, separator, floor = requirement.partition(">=")
    if not separator:
        raise SystemExit(f"{requirement} has no floor in pyproject.toml")
    print(name.partition("[")[0], re.split("[,;]", floor)[0], sep="==")
