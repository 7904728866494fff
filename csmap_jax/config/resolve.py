"""Builds a config from a preset, a file or a mapping, and `--config.a.b=value` overrides."""

import ast
import difflib
import json
import math
import os
import runpy
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from ml_collections import ConfigDict

from csmap_jax.config.schema import Section
from csmap_jax.errors import CsmapError, warn

ConfigSource: TypeAlias = Section | ConfigDict | Mapping[str, Any] | str | os.PathLike[str] | None
_RECORDS = ("csmap_version", "run")  # what a result's config.json holds beside the settings


def resolve(
    source: ConfigSource,
    overrides: Mapping[str, object] | None,
    presets: Mapping[str, Callable[[], ConfigDict]],
) -> ConfigDict:
    """Whatever `source` leaves out keeps its value from the preset named "default"."""
    if isinstance(source, str) and source in presets:
        config = presets[source]()
    else:
        config = presets["default"]()
        if isinstance(source, str | os.PathLike):
            source = _read(os.fspath(source), list(presets))
        merge(config, source.to_config() if isinstance(source, Section) else source or {})
    merge(config, overrides or {})
    return config


def merge(config: ConfigDict, changes: Mapping[str, Any] | ConfigDict) -> None:
    """Applies nested or dotted `changes` in place, refusing unknown names and wrong types."""
    current = dict(_leaves(config))
    for path, value in _leaves(changes):
        if path in current:
            config.update_from_flattened_dict({path: _like(current[path], value, path)})
        elif inner := [name for name in current if name.startswith(f"{path}.")]:
            raise CsmapError(f"{path} is a group: set one of {', '.join(inner)}")
        elif path not in (retired := json.loads(Path(__file__).with_name("retired.json").read_bytes())):
            raise CsmapError(f"unknown setting {path}: {suggestion(path, list(current))}")
        elif (list(value) if isinstance(value, tuple) else value) != retired[path]:
            warn(f"setting {path} no longer exists, so its value is ignored: see CHANGELOG.md")


def suggestion(wrong: str, names: Sequence[str]) -> str:
    close = [name for name in names if wrong in name] or difflib.get_close_matches(wrong, names)
    groups = dict.fromkeys(name.partition(".")[0] for name in names)
    return f"did you mean {' or '.join(close[:3])}?" if close else f"choose from {', '.join(groups)}"


def _leaves(group: Mapping[str, Any] | ConfigDict, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in group.items():
        nested = isinstance(value, Mapping | ConfigDict)
        yield from _leaves(value, f"{prefix}{name}.") if nested else [(prefix + name, value)]


def _like(current: Any, value: Any, path: str) -> Any:
    """`value` in the type of `current`, parsed first if it came as text."""
    if isinstance(current, str):
        if isinstance(value, str | os.PathLike):
            return os.fspath(value)
    else:
        parsed = _parse(value) if isinstance(value, str) else value
        if isinstance(current, tuple | list):
            if isinstance(parsed, str):
                parsed = [part.strip() for part in parsed.split(",") if part.strip()]
            items = parsed if isinstance(parsed, tuple | list) else [parsed]
            return type(current)(_like(current[0], item, path) if current else item for item in items)
        if isinstance(current, bool):
            if parsed in (0, 1):
                return bool(parsed)
        elif isinstance(parsed, int | float) and not isinstance(parsed, bool) and not math.isnan(parsed):
            if isinstance(current, float):
                return float(parsed)
            if float(parsed).is_integer():
                return int(parsed)
    raise CsmapError(f"setting {path} takes a value like {current!r}, not {value!r}")


def _parse(text: str) -> Any:
    words = {"true": True, "false": False, "none": None, "inf": math.inf}
    if text.lower() in words:
        return words[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _read(source: str, presets: list[str]) -> Mapping[str, Any]:
    """A JSON file, or a Python file's `get_config()`. `file.py:text` passes it an argument."""
    stem, found, argument = source.partition(".py:")
    path = Path(stem + ".py" if found else source)
    if not path.is_file():
        raise CsmapError(f"config {source} is neither a file nor a preset ({', '.join(presets)})")
    try:
        if path.suffix == ".py":
            values = runpy.run_path(str(path))["get_config"](*([argument] if found else []))
        else:
            values = json.loads(path.read_bytes())
    except Exception as error:  # A config file is the user's own program: anything may go wrong in it.
        raise CsmapError(f"config {path}: {type(error).__name__}: {error}") from error
    if not isinstance(values, Mapping | ConfigDict):
        raise CsmapError(f"config {path} gives a {type(values).__name__}, not a group of settings")
    return {name: value for name, value in values.items() if name not in _RECORDS}
