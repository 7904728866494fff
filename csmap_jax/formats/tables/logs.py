"""Formats that list positions but are not delimited tables. Each is turned into rows of named values."""

import calendar
import csv
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import pynmea2
import shapely

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.features import read_collection
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.parsing.text import json_records, peek_text, read_bytes, read_utf8, read_xml
from csmap_jax.formats.tables.columns import POSITION, assign_roles
from csmap_jax.records.georeference import WGS84

Row = dict[str, Any]
_TAGS = ("time", "course", "ele", "latitudedegrees", "longitudedegrees", "altitudemeters")
_NMEA = {"alt": "altitude", "course": "true_course", "sdn": "std_dev_latitude", "sde": "std_dev_longitude"}
_FIX = r'(?:\A|[\r\n])["# ]*Fix[" ]*([,;\t])'
_QUARTERS = ("NE", "NW", "SE", "SW")
_RTKLIB = r"%\s*(GPST|UTC|JST)[\s,;]+(latitude\(|x-ecef|e-baseline)"


def _plain_xml(path: Path, encoding: str) -> Element:
    """The root, with all tags and attribute names in lower case and without their namespaces."""
    root = read_xml(path, encoding)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
        element.attrib = values.fields(element.attrib, "an element")
    return root


def _gpx_or_tcx(path: Path, encoding: str) -> Iterator[Row]:
    """Each segment is a part. GPX routes are only plans, so they count only in a file with no track."""

    def row(point: Element) -> Row:
        return point.attrib | {one.tag: (one.text or "").strip() for one in point.iter() if one.tag in _TAGS}

    root = _plain_xml(path, encoding)
    tag = next((tag for tag in ("trkpt", "trackpoint") if root.findall(f".//{tag}")), "rtept")
    return _parts([*map(row, run.iterfind(tag))] for run in root.iterfind(f".//{tag}/.."))


def _kml(path: Path, encoding: str) -> Iterator[Row]:
    """Timed tracks if there are any, or else plain lines. Exports often hold a trip as both."""

    def position(text: str | None) -> Row:
        row = dict(zip(("lon", "lat", "alt"), (text or "").replace(",", " ").split(), strict=False))
        return row if row.get("alt", "").strip("0.") else row | {"alt": ""}  # 0 means "on the ground".

    root = _plain_xml(path, encoding)
    timed = ((x.findall("coord"), x.findall("when")) for x in root.iterfind(".//track"))
    runs = [[position(at.text) | {"time": t.text} for at, t in zip(*lists, strict=False)] for lists in timed]
    lines = (line.text or "" for line in root.iterfind(".//linestring/coordinates"))
    return _parts(runs or ([*map(position, re.sub(r"\s*,\s*", ",", line).split())] for line in lines))


def _parts(runs: Iterable[list[Row]]) -> Iterator[Row]:
    """Numbers the runs of points. A run that lacks over a tenth of its times is taken in its order."""
    for number, rows in enumerate(filter(None, runs), 1):
        timed = sum(bool(row.get("time")) for row in rows) >= 0.9 * len(rows)
        yield from (row | {"part_number": number} | ({} if timed else {"time": ""}) for row in rows)


def _records(path: Path, encoding: str) -> Iterator[Row]:
    """A JSON list of objects, or one object a line. Nested fields are named by their path, as in pose.x."""

    def flat(value: Any, name: str = "") -> Row:
        if not isinstance(value, dict):
            return {name[1:]: value}
        return {own: cell for part in value for own, cell in flat(value[part], f"{name}.{part}").items()}

    return (flat(record) for _, record in json_records(read_utf8(path, encoding), path, "record"))


def _sumo(path: Path, encoding: str) -> Iterator[Row]:
    """SUMO's floating car data. The comment at its top lists the options that it was written with."""
    in_degrees = re.search(r'fcd-output\.geo\s+value="(true|1)"', peek_text(path))
    names = {"id": "vehicle_id", "angle": "bearing"} | ({"x": "lon", "y": "lat"} if in_degrees else {})
    for step in _plain_xml(path, encoding).iterfind("timestep"):
        for kind in ("vehicle", "person"):
            for agent in step.iterfind(kind):
                row = {names.get(name, name): value for name, value in agent.items()}
                yield row | {"time_s": step.get("time")} | ({"type": kind} if kind == "person" else {})


def _nmea(path: Path, encoding: str) -> Iterator[Row]:
    """Sentences in a row with the same time of day make one fix. Only RMC has the date."""
    # Receivers mix their own binary messages with the sentences, so the file as a whole may not be text.
    data, parts, damaged = read_bytes(path).replace(b"\0", b"").decode("latin-1"), [], 0
    for text in re.findall(r"\$\w\w(?:RMC|GGA|GLL|GST),[^*$\r\n]*(?:\*\w\w)?", data):
        try:
            parts += _sentence(pynmea2.parse(text))
        except (ValueError, AttributeError, TypeError):
            damaged += 1
    if damaged:
        warn(f"{path}: skipped {damaged} damaged NMEA sentence(s)")
    midnight, previous = next((part["midnight"] for part in parts if "midnight" in part), 0.0), 0.0
    for seconds, same in itertools.groupby(parts, lambda part: part["time_s"]):
        fix = {name: value for part in same for name, value in part.items() if value not in ("", None)}
        midnight = fix.pop("midnight", midnight + times.DAY * (seconds < previous - times.DAY / 2))
        previous = seconds
        if "lat" in fix:
            yield fix | {"time_s": midnight + seconds}


def _sentence(sentence: Any) -> list[Row]:
    """What one sentence says. Nothing, if the receiver had no fix."""
    clock, has_fix = sentence.timestamp, getattr(sentence, "gps_qual", getattr(sentence, "status", "") != "V")
    part = {name: getattr(sentence, field, "") for name, field in _NMEA.items()}
    if not clock or not has_fix:
        return []
    if day := getattr(sentence, "datestamp", None):
        part["midnight"] = calendar.timegm(day.timetuple())
    if sentence.sentence_type != "GST":
        if not (sentence.lat and sentence.lon) or sentence.lat_dir + sentence.lon_dir not in _QUARTERS:
            raise ValueError("no position")
        part |= {"lat": sentence.latitude, "lon": sentence.longitude}
    return [part | {"time_s": 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6}]


def _rtklib(path: Path, encoding: str) -> Iterator[Row]:
    """A solution file. A time takes two cells, and an angle in degrees, minutes and seconds three."""
    names: list[str] = []
    for number, line in enumerate(read_utf8(path, encoding).decode().splitlines(), 1):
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


def _android(path: Path, encoding: str) -> Iterator[Row]:
    """GnssLogger's lines that start with Fix, from the best provider that it has."""
    found = re.findall(rf"(?i){_FIX}([^\r\n]*)", read_utf8(path, encoding).decode())
    delimiter = found[0][0] if found else ","  # A spreadsheet may have saved it with ; and decimal commas.
    lines = [line if delimiter == "," else line.replace(",", ".") for _, line in found]
    fixes = list(csv.DictReader(lines, restkey="more", delimiter=delimiter))
    providers = [values.key(values.fields(fix, "a fix").get("provider", "")) for fix in fixes]
    best = next(filter(providers.__contains__, ("gps", "flp", "fused")), None)
    return (fix for fix, provider in zip(fixes, providers, strict=True) if best in (None, provider))


def _geolife(path: Path, encoding: str) -> Iterator[Row]:
    lines = read_utf8(path, encoding).decode().splitlines()[6:]
    return csv.DictReader(lines, ("lat", "lon", "zero", "alt_ft", "days", "date", "time"), "more")


def _features(path: Path, encoding: str) -> Iterator[Row]:
    """A point is a row, with its properties as columns. A line is a part, timed if it lists times."""
    collection, parts = read_collection(path, encoding), itertools.count(1)
    axes = ("lon", "lat", "z") if collection.crs else ("x", "y", "z")
    roles_of = functools.cache(lambda name: assign_roles([name]).keys())
    for properties, shapes, _, layer in collection.transformed(WGS84).features:
        named = values.fields(properties, "properties")
        if values.key(str(named.get("class", layer))) in values.CLASS_OF:
            raise CsmapError(f"{path} is a map, not tracks: give it as --truth or --base-map")
        stamps = _vertex_times(named)
        for shape in (shape for shape in shapes if shape.geom_type != "Polygon"):
            points = shapely.get_coordinates(shape, include_z=shape.has_z).tolist()
            rows, own = [dict(zip(axes, point, strict=False)) for point in points], {*POSITION}
            if shape.geom_type == "LineString":
                part, own = {"part_number": next(parts)}, {*POSITION, "time", "date"}
                rows = [row | part | next(stamps, {}) for row in rows]
            shared = {name: value for name, value in properties.items() if not roles_of(name) & own}
            yield from (shared | row for row in rows)


def _vertex_times(named: dict[str, Any]) -> Iterator[Row]:
    """The times of a feature's vertices, which GPX and KML converters keep in a property."""
    named = named | values.fields(named.get("coordinateproperties", {}), "coordinateProperties")
    lists = (named.get(name) for name in ("coordtimes", "times", "timestamps"))
    stamps = next((one for one in lists if isinstance(one, list)), [])
    return ({"timestamp": time} for item in stamps for time in (item if isinstance(item, list) else [item]))


class LogFormat(NamedTuple):
    title: str
    signature: str  # a pattern to search the start of the file for
    rows: Callable[[Path, str], Iterator[Row]]  # from the path and --encoding
    roles: tuple[str, ...] = ("lat", "lon", "time")  # that it always has. Empty if only reading it tells


# A table of positions may quote the sentences that they came from.
_NMEA_LOG = r"\A(?![^$\n]{0,500}lat[^$\n]{0,99}lo?n).*\$\w\w(RMC|GGA|GLL),\d"
_WITH_BEARING = ("lat", "lon", "time", "bearing")
_FORMATS = (
    LogFormat("GPX", r"\A(?=<).*<(\w+:)?gpx[\s>]", _gpx_or_tcx),
    LogFormat("TCX", r"\A(?=<).*<TrainingCenterDatabase[\s>]", _gpx_or_tcx),
    LogFormat("KML", r"\A(?=<).*<kml[\s>]", _kml, ()),
    LogFormat("SUMO floating car data", r"\A(?=<).*<fcd-export[\s>]", _sumo, ("x", "y", "time", "bearing")),
    LogFormat("GeoJSON", r'\A\{.*"(FeatureCollection|coordinates)"', _features, ()),
    LogFormat("GeoPackage or shapefile", r"\A(SQLite format 3.{40,53}GP|\0\0\x27\n)", _features, ()),
    LogFormat("JSON records", r'\A\[?\s*\{(?=[^\[]{0,2000}?"(\w*x|\w*lat|\w*latitude)"\s*:)', _records, ()),
    LogFormat("GeoLife", r"\AGeolife trajectory", _geolife),
    LogFormat("RTKLIB", rf"\A(%[^\r\n]*+\s++)*?{_RTKLIB}", _rtklib),
    LogFormat("Android GnssLogger", rf'{_FIX}[ "]*Provider\b', _android, _WITH_BEARING),
    LogFormat("NMEA", _NMEA_LOG, _nmea, _WITH_BEARING),
)


def log_format(text: str) -> LogFormat | None:
    """The format of a file that starts with this text."""
    return next((log for log in _FORMATS if re.search(log.signature, text, re.DOTALL | re.IGNORECASE)), None)
