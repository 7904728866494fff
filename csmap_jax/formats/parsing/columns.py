"""Finds which column of a table holds what, by the names that people and data sets use."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.values import key

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048}

# Each role's names, written as `values.key` gives them, best first.
_NAMES = {
    "x": "x positionx posx xposition xpos xcenter centerx easting east utmx utmeasting worldx mapx tx "
    "translationx posex posepositionx xcoord xcoordinate",
    "y": "y positiony posy yposition ypos ycenter centery northing north utmy utmnorthing worldy mapy ty "
    "translationy posey posepositiony ycoord ycoordinate",
    "lat": "lat latitude gpslat gpslatitude positionlat",
    "lon": "lon longitude lng long gpslon gpslng gpslongitude positionlon",
    "time": "timestamp time datetime ts t stamp unixtime epoch epochtime utctime gpstime globaltime "
    "recordedattime recordedat utc seconds",
    "date": "date",
    "frame": "frameid frame timestep frameindex framenumber step",
    "id": "trackid track trajectoryid trajid trajectory vehicleid vehicle vehid agentid objectid carid "
    "taxiid deviceid drive driveid scene scenename scenetoken logid",
    "trip": "tripid trip journeyid rideid runid",
    "case": "caseid scenarioid recordingid sceneid",
    "row": "id",
    "agent": "agenttype objecttype vehicletype vehicleclass class category type label",
    "observed": "observed isobserved visible measured",
    "filled": "interpolated isinterpolated predicted extrapolated",
    "focal": "focaltrackid",
    "city": "city cityname maplocation location",
    "token": "token sampletoken frametoken",
    "yaw": "yaw psi theta",
    "heading": "heading",
    "bearing": "bearing course azimuth",
    "qw": "qw rotationw orientationw poseorientationw",
    "qx": "qx rotationx orientationx poseorientationx",
    "qy": "qy rotationy orientationy poseorientationy",
    "qz": "qz rotationz orientationz poseorientationz",
}
_LENGTH = {"m": "m meters metres", "cm": "cm", "mm": "mm", "km": "km", "ft": "ft feet"}
_ANGLE = {"deg": "deg degrees", "rad": "rad radians"}
_TIME = {
    "s": "s sec secs seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us \u03bcs usec micros microseconds",
    "ns": "ns nsec nanos nanoseconds",
    "": "utc iso unix epoch",
}
_UNITS = {"x": _LENGTH, "y": _LENGTH, "time": _TIME} | dict.fromkeys(
    ("lat", "lon", "yaw", "heading", "bearing"), _ANGLE
)


class Column(NamedTuple):
    place: int
    name: str
    unit: str  # as its name gives it, or ""


def _spellings(role: str) -> dict[str, str]:
    """Each name of the role, alone and with a unit after it, and that unit."""
    endings = [("", "")] + [
        (word, unit) for unit, words in _UNITS.get(role, {}).items() for word in words.split()
    ]
    spellings: dict[str, str] = {}
    for name in _NAMES[role].split():
        for ending, unit in endings:
            spellings.setdefault(name + ending, unit)
    return spellings


_SPELLINGS = {role: _spellings(role) for role in _NAMES}


def find_columns(header: Sequence[str], settings: FileSettings) -> dict[str, Column]:
    places = {key(name): place for place, name in reversed(list(enumerate(header)))}
    columns, disowned = {}, set()
    for role, _, name in (pair.partition("=") for pair in settings.columns):
        if key(role) not in _NAMES:
            raise CsmapError(f"--columns: {role} is not one of {', '.join(_NAMES)}")
        if not key(name):
            disowned.add(key(role))
        elif key(name) in places:
            place = places.pop(key(name))
            columns[key(role)] = Column(place, header[place], _SPELLINGS[key(role)].get(key(name), ""))
    for role, spellings in _SPELLINGS.items():
        if role not in (*columns, *disowned) and (
            name := next((name for name in spellings if name in places), "")
        ):
            columns[role] = Column(places[name], header[places[name]], spellings[name])
    # nuScenes calls its cities locations. Beside latitude and longitude, a location is some address.
    if "x" not in columns and "city" in columns and key(columns["city"].name) == "location":
        del columns["city"]
    return columns


def has_position(roles: Collection[str]) -> bool:
    return ("x" in roles and "y" in roles) or ("lat" in roles and "lon" in roles)
