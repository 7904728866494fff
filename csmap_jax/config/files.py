"""Settings of how input files are read."""

import codecs
from typing import Literal

from csmap_jax.config.schema import BadSetting, Section, setting

_POSITIVE = (1e-9, float("inf"))
_FINITE = (-1e300, 1e300)


class FileSettings(Section):
    """Whatever is left at "auto" or empty is recognised by content."""

    layout: Literal["auto", "drives", "maptr", "streammapnet", "maptracker", "hdmapnet"] = setting(
        "auto", "Which program wrote the detections."
    )
    axes: Literal["auto", "x-forward", "x-right", "x-left", "x-backward"] = setting(
        "auto", "Where the detections' x axis points. y is 90 degrees to its left."
    )
    sensor: Literal["auto", "ego", "lidar"] = setting(
        "auto", "The detections' origin, when the poses are nuScenes tables."
    )
    sensor_offset: tuple[float, ...] = setting(
        (), "That origin, in metres ahead and left of the pose.", within=_FINITE
    )
    range: tuple[float, ...] = setting(
        (), "xmin, xmax, ymin, ymax that the detector covers, with x forward.", within=_FINITE
    )
    normalized: bool = setting(False, "Points run from 0 to 1 across the range.")
    classes: tuple[str, ...] = setting((), "The classes of ids 0, 1, 2, or pairs such as kerb=boundary.")
    min_score: float = setting(
        -1.0, "Detections that score less are dropped. Negative: the layout's own threshold."
    )
    yaw: Literal["auto", "radians", "degrees", "compass", "compass-radians"] = setting(
        "auto", "Headings run anticlockwise from east, or clockwise from north (compass)."
    )
    max_pose_gap: float = setting(1.0, "Seconds across which poses are interpolated.", within=_POSITIVE)
    stray_distance: float = setting(
        10_000.0, "A few frames this far (m) from all others are dropped.", within=_POSITIVE
    )
    city: str = setting("", "Keep only this city, and give its name to input that has none.")
    agents: tuple[str, ...] = setting((), "Types of road user to keep, or `all`. Empty: cars and larger.")
    max_track_gap: float = setting(
        120.0, "Seconds of silence after which an id starts a new track.", within=_POSITIVE
    )
    columns: tuple[str, ...] = setting((), "A table's columns, as pairs such as x=PosEast.")
    encoding: str = setting("", "The code page of text that is not Unicode, such as cp1250.")
    decimal: Literal["auto", "point", "comma"] = setting(
        "auto", "The decimal mark, where 1,234 could be either."
    )
    time_unit: Literal["auto", "s", "ms", "us", "ns", "days"] = setting("auto", "The unit of numeric times.")
    date_order: Literal["auto", "day-first", "month-first"] = setting("auto", "How to read 01/02/2024.")

    def check(self) -> None:
        for name, count in (("range", 4), ("sensor_offset", 2)):
            _require(len(getattr(self, name)) in (0, count), name, f"{count} numbers")
        for name in ("classes", "agents", "columns"):
            _require(all(isinstance(item, str) for item in getattr(self, name)), name, "a list of names")
        _require(self.min_score <= 1, "min_score", "at most 1")
        _require(all("=" in pair for pair in self.columns), "columns", "pairs such as x=PosEast")
        if self.range:
            xmin, xmax, ymin, ymax = self.range
            _require(xmin < xmax and ymin < ymax, "range", "XMIN,XMAX,YMIN,YMAX")
        try:
            " ".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            _require(False, "encoding", "a text encoding such as cp1250")


def _require(holds: bool, name: str, expected: str) -> None:
    if not holds:
        raise BadSetting(name, expected)
