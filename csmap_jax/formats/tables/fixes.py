"""A table's rows as timed positions, from which both poses and tracks are made."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyproj
from jaxtyping import Float, Int

from csmap_jax.config.files import METRES_PER_UNIT, FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.parsing import times
from csmap_jax.formats.parsing.cells import TEXT, Cells
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.values import key
from csmap_jax.formats.tables.doubts import assumptions, doubts
from csmap_jax.formats.tables.reader import Table, read_table

AV2_POSES = "city_SE3_egovehicle.feather"
_TIME_OF_DAY = re.compile(r"\d\d?:|([01]\d|2[0-3])[0-5]\d[0-5]\d(\.\d+)?$")  # 9:30:00 or 093000


class Fixes:
    """NaN stands for a blank cell. What is assumed or doubtful is noted in `skipped`.

    Attributes:
        xy: Metres in right-handed axes, or longitude and latitude if `geographic`.
        seconds: In UTC, or None if no column gives times.
        label: The name of a drive that the table leaves unnamed.
        city: That of an Argoverse 2 log, which only the name of the map beside it gives.
    """

    def __init__(self, file: InputFile, settings: FileSettings, skipped: Skipped):
        self.table = table = read_table(file.path, settings)
        self.skipped, self.layout, self.label, self.city = skipped, table.header.layout, file.label, None
        if file.path.name == AV2_POSES:
            maps = " ".join(sorted(path.name for path in file.path.parent.glob("map/log_map_archive_*")))
            self.label = file.path.absolute().parent.name
            self.city = next(iter(re.findall(r"____(\w+?)_city_", maps)), None)
        self.geographic = not ("x" in table and "y" in table)
        left = self.layout.left_handed if settings.handedness == "auto" else settings.handedness == "left"
        self.mirror = -1 if left and not self.geographic else 1
        self.xy, self.seconds = self._positions(table), _seconds(table)
        up = next((role for role in ("z", "down") if table[role].is_numeric), "")
        self.heights = self._metres(table[up]) * (-1 if up == "down" else 1)
        xyz = np.column_stack([self.xy, self.heights])
        centred = (np.abs(np.linalg.norm(xyz, axis=1) - 6.37e6) < 2e4) & (np.abs(self.heights) > 1e4)
        if centred.sum() > len(xyz) / 2 or ("ecef" in key(table["x"].name) and up):
            self._leave_earth_centred_axes(xyz)
        else:
            for remark in (*assumptions(table), *doubts(table, xyz, self._positions)):
                skipped.note(remark, file.path)

    def unit(self, cells: Cells) -> str:
        """The unit of a column of lengths: from `--units`, else its own, else that of x."""
        if self.geographic or self.table.settings.units == "auto":
            return cells.unit or ("" if self.geographic else self.table["x"].unit) or "m"
        return self.table.settings.units

    def trips(self, roles: Sequence[str], *clocks: np.ndarray) -> dict[tuple[str, ...], Int[np.ndarray, "n"]]:
        """The complete rows, grouped by their names in these columns and sorted by the first clock first."""
        providers = list(map(key, self.table["provider"].labels())) if self.layout.providers else []
        best = next((name for name in self.layout.providers if name in providers), None)
        wanted = np.array(providers) == best if best else True
        blank = ~(np.isfinite(self.xy).all(axis=1) & np.isfinite(clocks[0]))
        no_fix = self.geographic & ~self.xy.any(axis=1)  # Receivers write zeros until they have a fix.
        for what, rows in (("row(s) with a blank position, time or id", blank), ("fix(es) at 0,0", no_fix)):
            for row in np.flatnonzero(rows & wanted)[:1]:
                self.skipped.add(what, self.table.where(row), (rows & wanted).sum())
        columns, groups = [self.table[role].labels() for role in roles], defaultdict(list)
        order = np.lexsort(clocks[::-1])
        for row in order[(wanted & ~blank & ~no_fix)[order]].tolist():
            groups[tuple([column[row] for column in columns])].append(row)
        return {names: np.array(groups[names]) for names in sorted(groups)}

    def facts(self) -> dict[str, object]:
        """What `inspect` shows."""
        header = self.table.header
        used = {column.place for column in header.columns.values()}
        unused = [name for place, name in enumerate(header.names) if place not in used and name.strip("- ")]
        return {
            "path": str(self.table.path),
            "layout": self.layout.title,
            "columns": {role: cells.name for role, cells in self.table.items()},
            "units": "degrees" if self.geographic else self.unit(self.table["x"]),
            "handedness": "left" if self.mirror < 0 else "right",
            "unused": unused or None,
        }

    def _positions(self, columns: Mapping[str, Cells]) -> Float[np.ndarray, "rows 2"]:
        if "x" in columns and "y" in columns:
            xy = np.column_stack([self._metres(columns[role]) for role in ("x", "y")])
            if "width" in columns and "height" in columns:
                xy += np.column_stack([self._metres(columns[role]) for role in ("width", "height")]) / 2
            return xy * [1, self.mirror]
        lonlat, hint = [], "Degrees must be decimal; --columns can swap lat and lon, or name x and y"
        for role, bound, side, negative in (("lon", 360, "ew", "W"), ("lat", 90, "ns", "S")):
            numbers, scale = columns[role].numbers(), 180 / np.pi if columns[role].unit == "rad" else 1
            for row in np.flatnonzero(np.abs(numbers) > bound / scale)[:1]:
                cause = f"{role} {numbers[row]:g} is beyond the limit of {bound}"
                raise CsmapError(f"{self.table.where(row)}: {cause}. {hint}")
            flipped = [text[:1].upper() == negative for text in self.table[side].labels()]
            lonlat.append(scale * np.where(flipped, -np.abs(numbers), numbers))
        return np.column_stack(lonlat)

    def _metres(self, cells: Cells) -> Float[np.ndarray, "rows"]:
        numbers, scale = cells.numbers(), METRES_PER_UNIT[self.unit(cells)]
        cause = f"is beyond the limit of {limits.WORLD_METRES:g} m"
        cells.refuse(np.abs(numbers) > limits.WORLD_METRES / scale, cause)
        return scale * numbers

    def _leave_earth_centred_axes(self, xyz: Float[np.ndarray, "rows 3"]) -> None:
        """Replaces ECEF positions by longitude, latitude and height."""
        found = pyproj.Transformer.from_crs(4978, 4979, always_xy=True).transform(*xyz.T.tolist())
        lon, lat, self.heights = np.where(xyz.any(axis=1), found, np.nan)
        self.xy, self.geographic = np.column_stack([lon, lat]), True
        self.layout = self.layout._replace(positions_only=True)
        for role in ("qw", "yaw"):  # These are in the Earth's axes too.
            self.table.pop(role, None)


def _seconds(table: Table) -> Float[np.ndarray, "rows"] | None:
    # A smaller number is a week of the year, or one that has rolled over.
    has_week = table["week"].is_numeric and (table["week"].numbers() > 1000).any()
    roles = ("gpst", "time", "date") if has_week else ("time", "gpst", "date")
    role = next((role for role in roles if role in table), "date")
    cells = table[role]
    if role != "date" and "date" in table:
        clocks = cells.labels()
        if all(_TIME_OF_DAY.match(clock) for clock in clocks if clock):
            pairs = zip(table["date"].labels(), clocks, strict=True)
            stamps = [day and clock and f"{day} {clock}" for day, clock in pairs]
            cells = replace(cells, text=np.array(stamps, TEXT)) if any(stamps) else cells
    seconds = times.past_midnight(cells.seconds()) if "date" in table else cells.seconds()
    if np.isnan(latest := np.fmax.reduce(seconds, initial=np.nan)):
        return None
    if has_week and latest <= 1000 * times.WEEK:  # Receivers count the week in seconds or milliseconds.
        seconds = table["week"].numbers() * times.WEEK + seconds / (1000 if latest > 2 * times.WEEK else 1)
        return times.from_gps(times.GPS_EPOCH + seconds)
    # As a count from 1980, these are the years 2000 to 2029. Loggers also call Unix time gps_time.
    if "gps" in key(cells.name) and 6.3e8 < latest < 1.55e9 and cells.is_numeric:
        warn(f"{table.path}: read {cells.name} as GPS time since 1980, and converted it to UTC")
        return times.from_gps(times.GPS_EPOCH + seconds)
    return times.from_gps(seconds) if role == "gpst" and latest > 1e9 else seconds
