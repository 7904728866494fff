"""Describes the public interface. `python tests/released/interface.py` prints it, to pin a new release."""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def documented_names():
    """Those of the API page, and what notebooks and configs import."""
    import csmap_jax

    names = {f":{name}" for name in dir(csmap_jax)}
    for module, row in re.findall(r"^\| `(\w+\.[\w.]+)` \| (.*?) \|", _page("python.md"), re.M):
        names |= {f"{module}:{name}" for name in re.findall(r"`(\w+)`", row)}
    for path in [*ROOT.glob("colabs/*.ipynb"), *ROOT.glob("configs/*.py")]:
        for module, row in re.findall(r"from csmap_jax\.([\w.]+) import ([\w, ]+)", path.read_text()):
            names |= {f"{module}:{name.strip()}" for name in row.split(",")}
    return sorted(names)


def find(name):
    module, _, path = name.partition(":")
    found = importlib.import_module(f"csmap_jax.{module}".rstrip("."))
    for part in path.split("."):
        found = getattr(found, part)
    return found


def parameters(function):
    """Each as [name, kind, whether it is required]."""
    if inspect.isclass(function) and not (dataclasses.is_dataclass(function) or issubclass(function, tuple)):
        function = function.__init__
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is p.empty] for p in listed if p.name != "self"]


def signatures():
    found = {}
    for name in documented_names():
        value = find(name)
        found[name] = parameters(value)
        for method, member in vars(value).items() if inspect.isclass(value) else ():
            public = method == "__call__" or not (method.startswith("_") or method == "replace")
            if public and isinstance(member, property):
                found[f"{name}.{method}"] = None
            elif public and (inspect.isfunction(member) or isinstance(member, classmethod)):
                found[f"{name}.{method}"] = parameters(getattr(value, method))
    return found


def flags():
    """For each command, its flags and their choices."""
    from csmap_jax.cli.main import build_parser

    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {flag: action.choices for action in parser._actions for flag in action.option_strings}
        for name, parser in commands.choices.items()
    }


def settings():
    """For each preset, the type of every dotted name."""
    from csmap_jax.config import resolve_config
    from csmap_jax.config.training import resolve_training_config

    def leaves(group, prefix=""):
        for name, value in group.items():
            if isinstance(value, dict):
                yield from leaves(value, f"{prefix}{name}.")
            else:
                yield prefix + name, type(value).__name__

    return {
        "mapping": dict(leaves(resolve_config().to_dict())),
        "training": dict(leaves(resolve_training_config().to_dict())),
    }


def _page(name):
    return (ROOT / "docs" / name).read_text()


if __name__ == "__main__":
    parts = {"signatures": signatures(), "flags": flags(), "settings": settings()}
    rows = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in table.items()) + "\n}"
        for part, table in parts.items()
    )
    print("{" + ",\n".join(rows) + "}")
