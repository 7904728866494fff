"""Flags that override what the readers recognise. Each is short for a `--config.files.*` setting.

A command calls `add_reader_arguments(parser)`, and gets its config from `reader_config(args)`.
`--poses`, `--origin` and `--crs` are arguments of the pipelines, not settings: see `add_place_arguments`.
"""

import argparse
from typing import Any

from ml_collections import ConfigDict

from csmap_jax.config import resolve_config
from csmap_jax.config.files import FileSettings

_WITHOUT_FLAG = ("max_pose_gap", "stray_distance", "max_track_gap")
_FOR_DETECTIONS = "layout axes sensor sensor_offset range normalized classes min_score yaw"
_METAVARS = {"sensor_offset": "AHEAD,LEFT", "range": "X0,X1,Y0,Y1", "columns": "PAIRS"}


def add_reader_arguments(
    parser: argparse.ArgumentParser, *, detections: bool = True, tracks: bool = True
) -> None:
    group = parser.add_argument_group("reading", "Input is recognised by content. These flags override that.")
    left_out = [*_WITHOUT_FLAG, *_FOR_DETECTIONS.split() * (not detections), *["agents"] * (not tracks)]
    for entry in (entry for entry in FileSettings().entries() if entry.name not in left_out):
        name, options = entry.name, dict[str, Any](default=argparse.SUPPRESS, help=entry.meaning)
        if entry.default is False:
            options["action"] = "store_true"
        elif choices := FileSettings.choices(name):
            options["choices"] = choices
        else:
            options["metavar"] = _METAVARS.get(name, name.upper())
        group.add_argument("--" + name.replace("_", "-"), dest=f"files.{name}", **options)


def add_place_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--poses", metavar="PATH", help="nuScenes tables, Argoverse 2 logs, or a table or log of poses"
    )
    parser.add_argument("--origin", metavar="LAT,LON", help="where (0, 0) lies, with x east and y north")
    parser.add_argument("--crs", help="the projected system of the metres, such as EPSG:32632")


def reader_config(args: argparse.Namespace) -> ConfigDict:
    """The command's whole config: `--config`, then the reader flags, then `--config.a.b=value`."""
    flags = {name: value for name, value in vars(args).items() if name.startswith("files.")}
    return resolve_config(args.config, flags | args.overrides)
