"""Flags that override what the readers recognise. Each is short for a `--config.files.*` setting.

A command calls `add_reader_arguments(parser)`, and gets its config from `reader_config(args)`.
`--poses`, `--origin` and `--crs` are arguments of the pipelines, not settings: see `add_place_arguments`.
"""

import argparse

from ml_collections import ConfigDict

from csmap_jax.config import resolve_config
from csmap_jax.config.files import FileSettings

_DETECTIONS = {
    "layout": (None, "which program wrote the detections"),
    "axes": (None, "where the detections' x axis points"),
    "sensor": (None, "the detections' origin, when --poses is a folder of nuScenes tables"),
    "sensor_offset": ("AHEAD,LEFT", "the detections' origin, in metres from the pose"),
    "range": ("X0,X1,Y0,Y1", "what the detector covers, x forward, as in --range=-50,50,-25,25"),
    "classes": ("NAMES", "the classes of ids 0,1,2, or pairs such as kerb=boundary"),
    "min_score": ("SCORE", "drop detections that score less"),
    "yaw": (None, "headings run anticlockwise from east, or clockwise from north (compass)"),
}
_TRACKS = {"agents": ("TYPES", "types of road user to keep, or 'all' (default: cars and larger)")}
_ANY_FILE = {
    "city": ("NAME", "keep this city alone, and give its name to input that has none"),
    "columns": ("PAIRS", "name a table's columns, as in x=PosEast,y=PosNorth,id=Car"),
    "encoding": ("NAME", "the code page of text that is not Unicode, such as cp1250"),
    "decimal": (None, "the decimal mark, where 1,234 could be either"),
    "time_unit": (None, "the unit of numeric times"),
    "date_order": (None, "how to read 01/02/2024"),
}


def add_reader_arguments(
    parser: argparse.ArgumentParser, *, detections: bool = True, tracks: bool = True
) -> None:
    group = parser.add_argument_group("reading", "Input is recognised by content. These flags override that.")
    flags = (_DETECTIONS if detections else {}) | (_TRACKS if tracks else {}) | _ANY_FILE
    for name, (metavar, text) in flags.items():
        group.add_argument(
            f"--{name.replace('_', '-')}",
            dest=f"files.{name}",
            default=argparse.SUPPRESS,
            choices=FileSettings.choices(name) or None,
            metavar=metavar,
            help=text,
        )
    if detections:
        group.add_argument(
            "--normalized",
            dest="files.normalized",
            default=argparse.SUPPRESS,
            action="store_true",
            help="points run from 0 to 1 across the range",
        )


def add_place_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--poses", metavar="PATH", help="nuScenes tables, Argoverse 2 logs, or a CSV by token or time"
    )
    parser.add_argument("--origin", metavar="LAT,LON", help="where (0, 0) lies, with x east and y north")
    parser.add_argument("--crs", help="the projected system of the metres, such as EPSG:32632")


def reader_config(args: argparse.Namespace) -> ConfigDict:
    """The command's whole config: `--config`, then the reader flags, then `--config.a.b=value`."""
    flags = {name: value for name, value in vars(args).items() if name.startswith("files.")}
    return resolve_config(args.config, flags | args.overrides)
