"""A table's rows as timed positions, from which both poses and tracks are made."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyproj
from jaxtyping import Float, Int

from csmap_jax.config.files import METRES_PER_UNIT, FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.georeference import roughly_metres
from csmap_jax.formats.parsing import times
from csmap_jax.formats.parsing.cells import TEXT, Cells
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.values import key
from csmap_jax.formats.poses.placing import without_placeholders
from csmap_jax.formats.tables.columns import flag_for, position_pairs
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
        self.settings, self.skipped, self.label, self.city = settings, skipped, file.label, None
        if file.path.name == AV2_POSES:
            maps = " ".join(sorted(path.name for path in file.path.parent.glob("map/log_map_archive_*")))
            self.label = file.path.absolute().parent.name
            self.city = next(iter(re.findall(r"____(\w+?)_city_", maps)), None)
        self.geographic = not ("x" in table and "y" in table)
        left = table.layout.left_handed if settings.handedness == "auto" else settings.handedness == "left"
        self.mirror = -1 if left and not self.geographic else 1
        self.xy, self.seconds = self._positions(table), _seconds(table, settings)
        up = next((role for role in ("z", "down") if table[role].is_numeric), "")
        scale = METRES_PER_UNIT[self.unit(table[up])] * (-1 if up == "down" else 1)
        xyz = np.column_stack([self.xy, scale * table[up].numbers()])
        centred = (np.abs(np.hypot.reduce(xyz, axis=1) - 6.37e6) < 2e4) & (np.abs(xyz[:, 2]) > 1e4)
        varies = centred.sum() > len(xyz) / 2 and np.ptp(xyz[centred, 2]) > 0  # A constant is a placeholder.
        self.earth_centred = bool(varies or (up and "ecef" in key(table["x"].name)))
        if self.earth_centred:
            found = pyproj.Transformer.from_crs(4978, 4979, always_xy=True).transform(*xyz.T.tolist())
            lon, lat, self.heights = np.where(xyz.any(axis=1), found, np.nan)
            self.xy, self.geographic = np.column_stack([lon, lat]), True
            for role in ("qw", "yaw"):  # These are in the Earth's axes too.
                table.pop(role, None)
        else:
            self.heights = without_placeholders(table[up].numbers(), scale, skipped, table.where)
            for remark in (*self._assumptions(), *self._doubts()):
                skipped.note(remark, file.path)

    def unit(self, cells: Cells) -> str:
        """The unit of a column of lengths: from `--units`, else its own, else that of x."""
        if self.geographic or self.settings.units == "auto":
            return cells.unit or ("" if self.geographic else self.table["x"].unit) or "m"
        return self.settings.units

    def trips(self, roles: Sequence[str], *clocks: np.ndarray) -> dict[tuple[str, ...], Int[np.ndarray, "n"]]:
        """The complete rows, grouped by their names in these columns and sorted by the first clock first."""
        blank = ~(np.isfinite(self.xy).all(axis=1) & np.isfinite(clocks[0]))
        no_fix = np.all(self.xy == 0, axis=1) & self.geographic  # Receivers write zeros before a fix.
        self.skipped.rows("row(s) with a blank position, time or id", self.table.where, blank)
        self.skipped.rows("fix(es) at 0,0", self.table.where, no_fix)
        columns, groups = [self.table[role].labels() for role in roles], defaultdict(list)
        order = np.lexsort(clocks[::-1])
        for row in order[~(blank | no_fix)[order]].tolist():
            groups[tuple([column[row] for column in columns])].append(row)
        return {names: np.array(groups[names]) for names in sorted(groups)}

    def facts(self) -> dict[str, object]:
        """What `inspect` shows."""
        table, sheet = self.table, self.table.sheet
        unused = [name for place, name in enumerate(sheet.names) if place not in table.places.values()]
        return {
            "path": str(table.path),
            "layout": sheet.title or table.layout.title,
            "columns": {role: cells.name for role, cells in table.items()},
            "units": "degrees" if self.geographic else self.unit(table["x"]),
            "handedness": "left" if self.mirror < 0 else "right",
            "unused": list(filter(key, unused)) or None,
        }

    def _positions(self, table: Table) -> Float[np.ndarray, "rows 2"]:
        if "x" in table and "y" in table:
            xy = np.column_stack([self._metres(table[role]) for role in ("x", "y")])
            if "width" in table and "height" in table:
                xy += np.column_stack([self._metres(table[role]) for role in ("width", "height")]) / 2
            return xy * [1, self.mirror]
        lonlat, hint = [], "Degrees must be decimal; --columns can swap lat and lon, or name x and y"
        for role, bound, side, negative in (("lon", 360, "ew", "W"), ("lat", 90, "ns", "S")):
            numbers, scale = table[role].numbers(), 180 / np.pi if table[role].unit == "rad" else 1
            table[role].refuse(np.abs(numbers) > bound / scale, f"is beyond the limit of {bound}. {hint}")
            flipped = [text[:1].upper() == negative for text in table[side].labels()]
            lonlat.append(scale * np.where(flipped, -np.abs(numbers), numbers))
        return np.column_stack(lonlat)

    def _metres(self, cells: Cells) -> Float[np.ndarray, "rows"]:
        numbers, scale, most = cells.numbers(), METRES_PER_UNIT[self.unit(cells)], limits.WORLD_METRES
        cells.refuse(np.abs(numbers) > most / scale, f"is beyond the limit of {most:g} m")
        return scale * numbers

    def _assumptions(self) -> Iterator[str]:
        table, layout, assumed = self.table, self.table.layout, []
        if table.sheet.title and not table.sheet.is_log:
            places = {role: table.places[role] + 1 for role in ("x", "y", "time") if role in table}
            assumed.append(f"there is no header, so columns are taken as with {flag_for(places)}")
        if "x" in layout.units and self.settings.units == "auto":
            assumed.append(f"x and y are in {layout.units['x']} (or pass --units)")
        if "width" in table:
            assumed.append("x and y are a box's corner, so its centre is used (or pass --columns width=)")
        if self.mirror < 0 and self.settings.handedness == "auto":
            assumed.append("its axes are left-handed, so y is negated (or pass --handedness)")
        if assumed:
            yield f"read as {table.sheet.title or layout.title}: {'; '.join(assumed)}"

    def _doubts(self) -> Iterator[str]:
        """What other columns say against the positions, unless the user or the layout chose those."""
        table = self.table
        taken = {role: table[role].name for role in (("lat", "lon") if self.geographic else ("x", "y"))}
        chosen = {*table.layout.columns, *(key(pair.partition("=")[0]) for pair in self.settings.columns)}
        for pair in () if chosen & {"x", "lat"} else position_pairs(table.sheet.names):
            if pair == taken or (self.geographic and "x" in pair):
                continue
            with contextlib.suppress(CsmapError):  # Its cells are not numbers, or are out of range.
                rival = Table(table.sheet, [f"{role}={name}" for role, name in pair.items()])
                if gap := _gap(np.array([self.xy, self._positions(rival)]), [self.geographic, "lat" in pair]):
                    choice = f"Choose with {flag_for(pair)} or {flag_for(taken)}, or see --handedness"
                    yield f"two pairs of position columns disagree by about {gap:.3g} m. {choice}"
        if not table["z"].is_numeric and re.search(r"\d", "".join(table["z"].text[:100])):
            yield f"{table['z'].name} does not hold plain numbers, so there are no heights"
        xyz = np.column_stack([self.xy, self.heights])
        if not self.geographic and "z" in table and len(xyz := xyz[np.isfinite(xyz).all(axis=1)]):
            dx, dy, dz = np.ptp(np.quantile(xyz, [0.05, 0.95], axis=0), axis=0)
            if dz > max(20.0, 3 * dy, dx / 3):
                advice = f"try --columns y={table['z'].name},z={taken['y']}"
                yield f"z changes much more than y, so y looks like a camera's height: {advice}"


def _gap(both: Float[np.ndarray, "2 rows 2"], in_degrees: list[bool]) -> float:
    """Metres between two series of positions. 0 if they agree, or if the second hardly moves."""
    both = both[:, (np.isfinite(both).all(axis=2) & both.any(axis=2)).all(axis=0)]
    if both.shape[1] < 2:
        return 0.0
    for index in np.flatnonzero(in_degrees):
        both[index] = roughly_metres(both[index], np.median(both[1, :, 1]))
    (taken, rival), tolerance = both @ [1, 1j], 0.05
    if in_degrees[0] != in_degrees[1]:  # Metres have an origin and a north of their own.
        taken, rival, tolerance = taken - taken.mean(), rival - rival.mean(), max(1.0, 0.02 * taken.std())
        taken *= np.exp(1j * np.angle(np.vdot(taken, rival)))
    gap = float(np.quantile(np.abs(rival - taken), 0.9))
    return gap if gap > tolerance and rival.std() >= min(5.0, taken.std() / 2) else 0.0


def _seconds(table: Table, settings: FileSettings) -> Float[np.ndarray, "rows"] | None:
    # A smaller number is a week of the year, or one that has rolled over.
    has_week = table["week"].is_numeric and (table["week"].numbers() > 1000).any()
    role = next(filter(table.__contains__, ("gpst", "time") if has_week else ("time", "gpst")), "date")
    cells = table[role]
    if role != "date" and "date" in table and all(map(_TIME_OF_DAY.match, filter(None, cells.labels()))):
        pairs = zip(table["date"].labels(), cells.labels(), strict=True)
        stamps = [day and clock and f"{day} {clock}" for day, clock in pairs]
        cells = replace(cells, text=np.array(stamps, TEXT)) if any(stamps) else cells
    seconds = times.past_midnight(cells.seconds(settings)) if "date" in table else cells.seconds(settings)
    if "nanosec" in table and not (table["nanosec"].numbers() > 1e9).any():  # A larger one is the whole time.
        seconds += table["nanosec"].numbers() / 1e9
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
