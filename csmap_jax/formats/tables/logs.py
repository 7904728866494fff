"""Formats that list positions but are not delimited tables. Each is turned into rows of named values."""

import calendar
import functools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import pynmea2
import shapely

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.features import read_collection
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.parsing.text import peek_text, read_bytes, read_utf8
from csmap_jax.formats.parsing.text_json import json_records
from csmap_jax.formats.parsing.text_xml import children, read_xml, tag_name
from csmap_jax.formats.tables.columns import assign_roles
from csmap_jax.records.georeference import WGS84

Row = dict[str, Any]
_TAGS = ("time", "course", "ele", "latitudedegrees", "longitudedegrees", "altitudemeters")
_NMEA = {"alt": "altitude", "course": "true_course", "sdn": "std_dev_latitude", "sde": "std_dev_longitude"}
_RTKLIB = r"%\s*(GPST|UTC|JST)[\s,;]+(latitude\(|x-ecef|e-baseline)"


def _gpx_or_tcx(path: Path, settings: FileSettings) -> Iterator[Row]:
    """Each segment is a part. GPX routes are only plans, so they count only in a file with no track."""

    def row(point: Element) -> Row:
        texts = {tag_name(part): (part.text or "").strip() for part in point.iter()}
        return values.fields(point.attrib, "a point") | {tag: texts[tag] for tag in _TAGS if tag in texts}

    elements = list(read_xml(path, settings.encoding).iter())
    tracks, routes = (
        [[row(point) for point in run if tag_name(point) in tags] for run in elements]
        for tags in (("trkpt", "trackpoint"), ("rtept",))
    )
    return _parts(tracks if any(tracks) else routes)


def _kml(path: Path, settings: FileSettings) -> Iterator[Row]:
    """Timed tracks if there are any, or else plain lines. Exports often hold a trip as both."""

    def position(text: str | None) -> Row:
        row = dict(zip(("lon", "lat", "alt"), (text or "").replace(",", " ").split(), strict=False))
        return row if row.get("alt", "").strip("0.") else row | {"alt": ""}  # 0 means "on the ground".

    root = read_xml(path, settings.encoding)
    timed = (
        zip(children(x, "coord"), children(x, "when"), strict=False) for x in root.iterfind(".//{*}Track")
    )
    runs = [[position(place.text) | {"time": when.text or ""} for place, when in pairs] for pairs in timed]
    lines = (line.text or "" for line in root.iterfind(".//{*}LineString/{*}coordinates"))
    return _parts(runs or ([*map(position, re.sub(r"\s*,\s*", ",", line).split())] for line in lines))


def _parts(runs: Iterable[list[Row]]) -> Iterator[Row]:
    """Numbers the runs of points. A run that lacks over a tenth of its times is taken in its order."""
    for number, rows in enumerate(filter(None, runs), 1):
        timed = np.mean([bool(row.get("time")) for row in rows]) >= 0.9
        yield from (row | {"part_number": number} | ({} if timed else {"time": ""}) for row in rows)


def _records(path: Path, settings: FileSettings) -> Iterator[Row]:
    """A JSON list of objects, or one object a line. Nested fields are named by their path, as in pose.x."""

    def flat(record: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for name, value in record.items():
            if isinstance(value, dict):
                yield from flat(value, f"{prefix}{name}.")
            elif value is not None and not isinstance(value, list):
                yield prefix + name, value

    for where, record in json_records(read_utf8(path, settings.encoding), path, "record"):
        values.fields(record, where)
        yield dict(flat(record, ""))


def _sumo(path: Path, settings: FileSettings) -> Iterator[Row]:
    """SUMO's floating car data. The comment at its top lists the options that it was written with."""
    in_degrees = re.search(r'fcd-output\.geo\s+value="(true|1)"', peek_text(path))
    names = {"id": "vehicle_id", "angle": "bearing", "type": "type", "z": "z"}
    names |= {"x": "lon", "y": "lat"} if in_degrees else {"x": "x", "y": "y"}
    for step in children(read_xml(path, settings.encoding), "timestep"):
        time = values.fields(step.attrib, "a timestep").get("time", "")
        for agent in (agent for agent in step if tag_name(agent) in ("vehicle", "person")):
            given = values.fields(agent.attrib, "a vehicle")
            row = {name: given.get(attribute, "") for attribute, name in names.items()} | {"time_s": time}
            yield row | {"type": "person"} if tag_name(agent) == "person" else row


def _nmea(path: Path, settings: FileSettings) -> Iterator[Row]:
    """Sentences in a row with the same time of day make one fix. Only RMC has the date."""
    fixes: list[Row] = []
    damaged = 0
    # Receivers mix their own binary messages with the sentences, so the file as a whole may not be text.
    data = read_bytes(path).replace(b"\0", b"").decode("latin-1")
    for text in re.findall(r"\$\w\w(?:RMC|GGA|GLL|GST),[^*$\r\n]*(?:\*\w\w)?", data):
        try:
            fix = _fix(pynmea2.parse(text))
        except (ValueError, AttributeError, TypeError):
            damaged += 1
            continue
        if fix and fixes and fixes[-1]["time_s"] == fix["time_s"]:
            fixes[-1] |= fix
        elif fix:
            fixes.append(fix)
    if damaged:
        warn(f"{path}: skipped {damaged} damaged NMEA sentence(s)")
    midnight, previous = next((fix["midnight"] for fix in fixes if "midnight" in fix), 0.0), 0.0
    for fix in (fix for fix in fixes if "lat" in fix):
        midnight = fix.pop("midnight", midnight + times.DAY * (fix["time_s"] < previous - times.DAY / 2))
        previous = fix["time_s"]
        yield fix | {"time_s": midnight + previous}


def _fix(sentence: Any) -> Row:
    """Empty if the receiver had no fix."""
    clock, has_fix = sentence.timestamp, getattr(sentence, "gps_qual", getattr(sentence, "status", "") != "V")
    if not clock or not has_fix:
        return {}
    fix = {"time_s": 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6}
    stated = {name: getattr(sentence, field, "") for name, field in _NMEA.items()}
    fix |= {name: value for name, value in stated.items() if value not in ("", None)}
    if day := getattr(sentence, "datestamp", None):
        fix["midnight"] = calendar.timegm(day.timetuple())
    if sentence.sentence_type == "GST":
        return fix
    if not (sentence.lat and sentence.lon and re.fullmatch("[NS][EW]", sentence.lat_dir + sentence.lon_dir)):
        raise ValueError("no position")
    return fix | {"lat": sentence.latitude, "lon": sentence.longitude}


def _rtklib(path: Path, settings: FileSettings) -> Iterator[Row]:
    """A solution file. A time takes two cells, and an angle in degrees, minutes and seconds three."""
    names: list[str] = []
    for number, line in enumerate(read_utf8(path, settings.encoding).decode().splitlines(), 1):
        cells = re.findall(r"[^\s,;%]+", line)
        if re.match(_RTKLIB, line):
            zone, *names = cells
        elif names and cells and not line.startswith("%"):
            try:
                row: Row = {"time": f"{cells[0]} {cells[1]} {zone}"}
                if cells[0].isdecimal():  # a week, and the seconds into it
                    seconds = times.GPS_EPOCH + int(cells[0]) * times.WEEK + float(cells[1])
                    row = {"gpst" if zone == "GPST" else "time": seconds - 9 * 3600 * (zone == "JST")}
                rest = iter(cells[2:])
                for name, cell in zip(names, rest, strict=False):
                    if name.endswith("(d'\")"):
                        size = abs(float(cell)) + float(next(rest)) / 60 + float(next(rest)) / 3600
                        name, cell = name[:-5], f"{'-' * cell.startswith('-')}{size}"
                    row["satellites" if name == "ns" else name] = cell
            except (ValueError, IndexError, StopIteration):
                raise CsmapError(f"{path}, line {number}: not an RTKLIB solution") from None
            yield row


def _geolife(path: Path, settings: FileSettings) -> Iterator[Row]:
    for line in read_utf8(path, settings.encoding).decode().splitlines()[6:]:
        if len(cells := line.split(",")) == 7:
            feet = "" if cells[3] == "-777" else cells[3]
            yield {"lat": cells[0], "lon": cells[1], "alt_ft": feet, "time": " ".join(cells[5:])}


def _features(path: Path, settings: FileSettings) -> Iterator[Row]:
    """A point is a row, with its properties as columns. A line is a part, timed if it lists times."""

    @functools.cache
    def roles(name: str) -> set[str]:
        return set(assign_roles([name], settings).columns)

    collection = read_collection(path, settings.encoding)
    axes = ("lon", "lat", "z") if collection.crs else ("x", "y", "z")
    parts = 0
    for feature in collection.transformed(WGS84).features:
        named = values.fields(feature.properties, "properties")
        if values.key(str(named.get("class", feature.layer))) in values.CLASS_OF:
            raise CsmapError(f"{path} is a map, not tracks: give it as --truth or --base-map")
        cells = {
            name: value
            for name, value in feature.properties.items()
            if isinstance(value, str | int | float) and not roles(name) & {"x", "y", "lat", "lon"}
        }
        stamps = _vertex_times(named)
        for shape in (shape for shape in feature.shapes if shape.geom_type != "Polygon"):
            points = shapely.get_coordinates(shape, include_z=shape.has_z).tolist()
            rows = [dict(zip(axes, point, strict=False)) for point in points]
            if shape.geom_type == "LineString":
                parts += 1
                cells = {name: value for name, value in cells.items() if not roles(name) & {"time", "date"}}
                rows = [row | {"part_number": parts} | next(stamps, {}) for row in rows]
            yield from (cells | row for row in rows)


def _vertex_times(named: dict[str, Any]) -> Iterator[Row]:
    """The times of a feature's vertices, which GPX and KML converters keep in a property."""
    nested = named.get("coordinateproperties")
    lists = (named | nested if isinstance(nested, dict) else named).items()
    stamps = next(
        (v for k, v in lists if k in ("coordtimes", "times", "timestamps") and isinstance(v, list)), []
    )
    return ({"timestamp": time} for item in stamps for time in (item if isinstance(item, list) else [item]))


class LogFormat(NamedTuple):
    title: str
    signature: str  # a pattern to search the start of the file for
    rows: Callable[[Path, FileSettings], Iterator[Row]]
    roles: tuple[str, ...] = ("lat", "lon", "time")  # that it always has. Empty if only reading it tells


# A table of positions may quote the sentences that they came from.
_NMEA_LOG = r"\A(?![^$\n]{0,500}lat[^$\n]{0,99}lo?n).*\$\w\w(RMC|GGA|GLL),\d"
_FORMATS = (
    LogFormat("GPX", r"\A(?=<).*<(\w+:)?gpx[\s>]", _gpx_or_tcx),
    LogFormat("TCX", r"\A(?=<).*<TrainingCenterDatabase[\s>]", _gpx_or_tcx),
    LogFormat("KML", r"\A(?=<).*<kml[\s>]", _kml, ()),
    LogFormat("SUMO floating car data", r"\A(?=<).*<fcd-export[\s>]", _sumo, ("x", "y", "time", "bearing")),
    LogFormat("GeoJSON", r'\A\{.*"(FeatureCollection|coordinates)"', _features, ()),
    LogFormat("GeoPackage", r"\ASQLite format 3.{40,53}GP", _features, ()),
    LogFormat("shapefile", r"\A\0\0\x27\n", _features, ()),
    LogFormat("JSON records", r'\A\[?\s*\{(?=[^\[]{0,2000}?"(\w*x|\w*lat|\w*latitude)"\s*:)', _records, ()),
    LogFormat("GeoLife", r"\AGeolife trajectory", _geolife),
    LogFormat("RTKLIB", rf"\A(%[^\r\n]*+\s++)*?{_RTKLIB}", _rtklib),
    LogFormat("NMEA", _NMEA_LOG, _nmea, ("lat", "lon", "time", "bearing")),
)


def log_format(text: str) -> LogFormat | None:
    """The format of a file that starts with this text."""
    return next((log for log in _FORMATS if re.search(log.signature, text, re.DOTALL | re.IGNORECASE)), None)
