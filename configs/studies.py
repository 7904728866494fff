"""The paper's studies. Name one after the colon, and add `,tiny` for a version that takes seconds.

    python -m experiments.studies --config=configs/studies.py:crowd --workdir=runs/crowd --config.data=AREAS

`docs/studies.md` lists them. Without `data`, they run on the simulator.
"""

from ml_collections import ConfigDict

from experiments.studies.settings import default_config, tiny_config


def get_config(argument: str = "crowd") -> ConfigDict:
    name, _, size = argument.partition(",")
    config = {"": default_config, "tiny": tiny_config}[size]()
    config.study = name
    return config
