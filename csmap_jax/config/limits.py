"""Refuses settings that are out of range, before any work is done."""

from collections.abc import Collection, Mapping

from ml_collections import ConfigDict

from csmap_jax.errors import CsmapError


def check_ranges(settings: ConfigDict, ranges: Mapping[str, tuple[float, float]], prefix: str = "") -> None:
    """`ranges` gives the least and the most for each dotted name. `prefix` is where `settings` sits."""
    for name, (least, most) in ranges.items():
        if not least <= settings[name] <= most:
            raise CsmapError(
                f"setting {prefix}{name} must be from {least:g} to {most:g}, not {settings[name]:g}"
            )


def check_choices(settings: ConfigDict, choices: Mapping[str, Collection[str]], prefix: str = "") -> None:
    for name, allowed in choices.items():
        if settings[name] not in allowed:
            raise CsmapError(
                f"setting {prefix}{name} must be one of {', '.join(allowed)}, not {settings[name]!r}"
            )
