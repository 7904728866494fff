"""Settings: how input files are read. Whatever is left at "auto" or empty is recognised by content."""

import codecs
import math
from dataclasses import asdict, dataclass
from typing import Any

from csmap_jax.errors import CsmapError

CHOICES = {
    "layout": ("auto", "drives", "maptr", "streammapnet", "maptracker", "hdmapnet"),
    "axes": ("auto", "x-forward", "x-right", "x-left", "x-backward"),
    "sensor": ("auto", "ego", "lidar"),
    "yaw": ("auto", "radians", "degrees", "compass", "compass-radians"),
    "decimal": ("auto", "point", "comma"),
    "time_unit": ("auto", "s", "ms", "us", "ns", "days"),
    "date_order": ("auto", "day-first", "month-first"),
}


@dataclass(frozen=True)
class FileSettings:
    layout: str = "auto"
    axes: str = "auto"  # where the detections' x points; y is 90 degrees to its left
    sensor: str = "auto"  # the detections' origin, with nuScenes tables
    sensor_offset: tuple[float, ...] = ()  # that origin, metres ahead and left of the pose
    range: tuple[float, ...] = ()  # xmin, xmax, ymin, ymax with x forward
    normalized: bool = False  # points run from 0 to 1 across the range
    classes: tuple[str, ...] = ()  # names of ids 0, 1, 2..., or pairs such as "kerb=boundary"
    min_score: float = -1.0  # negative: the layout's own threshold
    yaw: str = "auto"
    max_pose_gap: float = 1.0  # seconds across which poses are interpolated
    stray_distance: float = 10_000.0  # a few frames this far from all others are dropped
    city: str = ""  # keeps this city alone, and names input that has none
    agents: tuple[str, ...] = ()  # types of road user to keep, or "all"; empty: cars and larger
    max_track_gap: float = 120.0  # seconds of silence after which an id starts a new track
    columns: tuple[str, ...] = ()  # pairs such as "x=PosEast"
    encoding: str = ""
    decimal: str = "auto"
    time_unit: str = "auto"
    date_order: str = "auto"

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            _require(getattr(self, name) in choices, name, f"one of {', '.join(choices)}")
        for name, count in (("range", 4), ("sensor_offset", 2)):
            values = getattr(self, name)
            numeric = all(isinstance(value, int | float) and math.isfinite(value) for value in values)
            _require(numeric and len(values) in (0, count), name, f"{count} numbers")
        for name in ("classes", "agents", "columns"):
            _require(all(isinstance(item, str) for item in getattr(self, name)), name, "a list of names")
        for name in ("max_pose_gap", "stray_distance", "max_track_gap"):
            _require(getattr(self, name) > 0, name, "above 0")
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
        raise CsmapError(f"setting files.{name} (--{name.replace('_', '-')}) must be {expected}")


def defaults() -> dict[str, Any]:
    return {"files": asdict(FileSettings())}
