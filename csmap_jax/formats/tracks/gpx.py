"""Tracks from GPX 1.0 and 1.1."""

from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text_xml import read_xml
from csmap_jax.formats.tracks.tables import RawTrack
from csmap_jax.records import Track


def read_gpx(file: InputFile, settings: FileSettings, skipped: Skipped) -> list[RawTrack]:
    """A track for each segment. Routes are only plans, so they count only in a file with no track."""
    root = read_xml(file.path, settings.encoding)
    runs = [
        _children(part, "trkpt") for track in _children(root, "trk") for part in _children(track, "trkseg")
    ]
    if not any(runs):
        runs = [_children(route, "rtept") for route in _children(root, "rte")]
    return [
        RawTrack(
            _track(f"{file.label}/{number}", run, f"{file.path}, segment {number}", settings, skipped),
            file.path,
            geographic=True,
        )
        for number, run in enumerate(filter(None, runs), 1)
    ]


def _children(parent: Element, name: str) -> list[Element]:
    return [child for child in parent if child.tag.rpartition("}")[2].lower() == name]


def _track(name: str, points: list[Element], where: str, settings: FileSettings, skipped: Skipped) -> Track:
    lonlat, stamps = np.empty((len(points), 2)), []
    for index, point in enumerate(points):
        place, given = f"{where}, point {index + 1}", values.fields(point.attrib, "a point")
        lonlat[index] = lon, lat = [
            values.number(given.get(axis), f"{place}: {axis}") for axis in ("lon", "lat")
        ]
        if abs(lat) > 90 or abs(lon) > 360:
            raise CsmapError(f"{place}: {lat:g},{lon:g} is not a latitude and longitude")
        stamps.append("".join(time.text or "" for time in _children(point, "time")).strip())
    timed = np.flatnonzero([bool(stamp) for stamp in stamps])
    if len(timed) < 0.9 * len(points):
        return Track(name, lonlat)
    skipped.add("point(s) with no time", where, len(points) - len(timed))
    texts = [stamps[index] for index in timed]
    if all(text.replace(".", "", 1).isdecimal() for text in texts):
        seconds = times.from_numbers(
            np.array([values.number(text, f"{where}: time") for text in texts]), settings.time_unit
        )
    else:
        seconds = times.from_dates(
            texts, settings.date_order, lambda index: f"{where}, point {timed[index] + 1}"
        )
    order = np.argsort(seconds, kind="stable")
    return Track(name, lonlat[timed[order]], seconds[order])
