"""Says what a refused file seems to be, and what to do with it."""

import re
import tomllib
from pathlib import Path


def guess_kind(head: bytes) -> str:
    """From the start of a file, a phrase such as "a Git LFS pointer: ...". Empty if it is unknown."""
    kinds = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8")).items()
    return next((kind for sign, kind in kinds if re.search(sign.encode(), head[: 2**14], re.S | re.I)), "")
