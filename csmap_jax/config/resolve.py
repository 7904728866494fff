"""Builds a config from a preset, a file or a mapping, and `--config.a.b=value` overrides."""

import ast
import difflib
import functools
import json
import math
import os
import runpy
from collections.abc import Callable, Mapping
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


def merge(config: ConfigDict, changes: Mapping[str, Any] | ConfigDict, prefix: str = "") -> None:
    """Applies nested or dotted `changes` in place, refusing unknown names and wrong types."""
    for path, value in changes.items():
        name, _, rest = path.partition(".")
        if name not in config:
            if _is_retired(prefix + path, value):
                continue
            close = difflib.get_close_matches(name, list(config), n=1)
            hint = f"did you mean {prefix}{close[0]}?" if close else f"choose from {', '.join(config)}"
            raise CsmapError(f"unknown setting {prefix}{path}: {hint}")
        if not isinstance(config[name], ConfigDict):
            if rest:
                raise CsmapError(f"unknown setting {prefix}{path}: {prefix}{name} is a single value")
            config[name] = _like(config[name], value, prefix + name)
        elif rest or isinstance(value, Mapping | ConfigDict):
            merge(config[name], {rest: value} if rest else value, f"{prefix}{name}.")
        else:
            raise CsmapError(f"{prefix}{name} is a group: set one of {', '.join(config[name])}")


@functools.cache
def _retired_defaults() -> dict[str, Any]:
    return json.loads(Path(__file__).with_name("retired.json").read_bytes())


def _is_retired(path: str, value: Any) -> bool:
    """Whether only earlier releases had this setting or group. Warns of a value that was not its default."""
    if isinstance(value, Mapping | ConfigDict):
        return bool(value) and all(_is_retired(f"{path}.{name}", item) for name, item in value.items())
    if path not in _retired_defaults():
        return False
    if (list(value) if isinstance(value, tuple) else value) != _retired_defaults()[path]:
        warn(f"setting {path} no longer exists, so its value is ignored: see CHANGELOG.md")
    return True


def _like(current: Any, value: Any, path: str) -> Any:
    """`value` in the type of `current`, parsed first if it came as text."""
    if isinstance(current, str):
        if isinstance(value, str | os.PathLike):
            return os.fspath(value)
    else:
        parsed = _parse(value) if isinstance(value, str) else value
        if current is None:
            return parsed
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
