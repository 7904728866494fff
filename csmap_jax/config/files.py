"""Settings of how input files are read."""

from typing import Literal

from csmap_jax.config.schema import BadSetting, Section, setting

METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "us-ft": 1200 / 3937}
_POSITIVE = (1e-9, float("inf"))
_FINITE = (-1e300, 1e300)


class FileSettings(Section):
    """A setting left at "auto" or empty is recognised from the file. Most have a flag of the same name."""

    layout: Literal["auto", "drives", "maptr", "streammapnet", "maptracker", "hdmapnet"] = setting(
        "auto", "Which program wrote the detections."
    )
    axes: Literal["auto", "x-forward", "x-right", "x-left", "x-backward", "y-right"] = setting(
        "auto", "Where the detections' x points, with y to its left. y-right is x forward and y right."
    )
    sensor: Literal["auto", "ego", "lidar"] = setting(
        "auto", "The detections' origin, when the poses are nuScenes tables."
    )
    sensor_offset: tuple[float, ...] = setting(
        (), "The detections' origin, in metres ahead and left of the pose.", within=_FINITE
    )
    range: tuple[float, ...] = setting(
        (), "The most that the detector covers (m), x forward, as in --range=-50,50,-25,25.", within=_FINITE
    )
    normalized: bool = setting(False, "Points run from 0 to 1 across the range.")
    classes: tuple[str, ...] = setting((), "The classes of ids 0, 1, 2, or pairs such as kerb=boundary.")
    min_score: float = setting(
        -1.0, "Drop detections that score less. If negative, the layout's own threshold is used."
    )
    yaw: Literal["auto", "radians", "degrees", "compass", "compass-radians"] = setting(
        "auto", "Headings run anticlockwise from east, or clockwise from north (compass)."
    )
    max_pose_gap: float = setting(
        1.0, "The longest gap (s) across which poses are interpolated.", within=_POSITIVE
    )
    stray_distance: float = setting(
        10_000.0, "A few frames this far (m) from all others are dropped.", within=_POSITIVE
    )
    city: str = setting("", "Keep only this city, and give its name to input that has none.")
    agents: tuple[str, ...] = setting(
        (), "Types of road user to keep, or `all`. By default, cars and larger."
    )
    max_track_gap: float = setting(
        120.0, "A gap this long (s) in a vehicle's positions starts a new track.", within=_POSITIVE
    )
    columns: tuple[str, ...] = setting((), "A table's columns by name or number, as in x=PosEast,y=3.")
    units: Literal["auto", "m", "cm", "mm", "km", "ft", "us-ft"] = setting(
        "auto", "The unit of x and y in tracks and poses, and of all lengths in a drive file with poses."
    )
    handedness: Literal["auto", "right", "left"] = setting(
        "auto",
        "left if y is 90 degrees clockwise from x, as in CARLA or an image. y and yaw are then negated.",
    )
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
        negated = any(pair.partition("=")[2].strip().startswith("-") for pair in self.columns)
        _require(not negated, "columns", "names with no minus sign; --handedness left negates y")
        if self.range:
            xmin, xmax, ymin, ymax = self.range
            _require(xmin < xmax and ymin < ymax, "range", "XMIN,XMAX,YMIN,YMAX")
        try:
            " ".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            _require(False, "encoding", "a text encoding such as cp1250")


def _require(holds: bool, name: str, expected: str) -> None:
    if not holds:
        raise BadSetting(f"{name} (--{name.replace('_', '-')})", expected)
