"""Settings: files."""

from typing import Any


def defaults() -> dict[str, Any]:
    return {}
