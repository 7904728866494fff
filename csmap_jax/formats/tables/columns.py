"""Finds which column of a table holds what, by the names that people and data sets use."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.values import key
from csmap_jax.formats.tables.layouts import Layout, layout_of

# Each role's names, written as `values.key` gives them, best first.
_NAMES = {
    "x": "x positionx posx xposition xpos xcenter centerx easting east utmx utmeasting worldx mapx tx "
    "translationx posex posepositionx xcoord xcoordinate locationx locx pointx fieldx centereasting",
    "y": "y positiony posy yposition ypos ycenter centery northing north utmy utmnorthing worldy mapy ty "
    "translationy posey posepositiony ycoord ycoordinate locationy locy pointy fieldy centernorthing",
    "z": "z positionz posz tz translationz posez locationz",  # only to check that x and y span the ground
    "lat": "lat latitude gpslat gpslatitude positionlat",
    "lon": "lon longitude lng long gpslon gpslng gpslongitude positionlon",
    "time": "timestamp time datetime ts t stamp unixtime epoch epochtime utctime gpstime globaltime "
    "recordedattime recordedat utc seconds simtime",
    "date": "date",
    "frame": "frameid frame timestep frameindex framenumber framenum frameno step",
    "id": "trackid track trajectoryid trajid trajectory vehicleid vehicle vehid agentid objectid carid "
    "taxiid deviceid actorid",
    "trip": "tripid trip journeyid rideid runid",
    "part": "partnumber",  # a GPX segment or a GeoJSON line
    "drive": "drive driveid scene scenename scenetoken logid",
    "case": "caseid scenarioid recordingid sceneid",
    "row": "id",
    "agent": "agenttype objecttype vehicletype vehicleclass objectclass classname class category type label "
    "typeid",
    "observed": "observed isobserved visible measured",
    "filled": "interpolated isinterpolated predicted extrapolated",
    "city": "city cityname maplocation location",
    "token": "token sampletoken frametoken",
    "yaw": "yaw psi theta rotationyaw",
    "heading": "heading",
    "bearing": "bearing course azimuth cog courseoverground",
    **{f"q{axis}": f"q{axis} rotation{axis} orientation{axis} poseorientation{axis}" for axis in "wxyz"},
    "sigma": "sigma horizontalaccuracy accuracy hacc haccuracy eph hrms positionaccuracy gpsaccuracy "
    "positionsigma possigma positionstd posstd sigmaxy stdxy horizontalerror horizaccuracy posaccuracy "
    "gnssaccuracy locationaccuracy locationhorizontalaccuracy horizontalstd positionerror uncertainty",
    "sigmax": "sigmax xsigma stdx xstd sde stdeast eaststd lonstd stdlon lonsigma longitudestd "
    "sigmalon sigmaeast lonstdev eastingstd",
    "sigmay": "sigmay ysigma stdy ystd sdn stdnorth northstd latstd stdlat latsigma latitudestd "
    "sigmalat sigmanorth latstdev northingstd",
    "varx": "varx xvar covxx posecovariance0 positioncovariance0",
    "vary": "vary yvar covyy posecovariance7 positioncovariance4",
    "ns": "ns northsouth",  # the hemisphere, where latitudes have no sign
    "ew": "ew eastwest",
    "provider": "provider",
    "rate": "framerate",
    "site": "locationid",
    "width": "",  # with "height", the size of a box whose corner is at x and y
    "height": "",
}
# Roles that may be the end of a message's field path, as in field.pose.pose.position.x.
_NESTED = ("x", "y", "z", "lat", "lon", "qw", "qx", "qy", "qz", "varx", "vary")
_LENGTH = {
    "m": "m meters metres meter metre",
    "cm": "cm centimeters centimetres",
    "mm": "mm millimeters millimetres",
    "km": "km kilometers kilometres",
    "ft": "ft feet foot",
    "us-ft": "usft ftus ussurveyfoot",
}
_ANGLE = {
    "deg": "deg degrees degree degreesnorth degreeseast degn dege dd decimaldegrees",
    "rad": "rad radians radian",
}
_TIME = {
    "s": "s sec secs seconds second",
    "ms": "ms msec millis milliseconds inms",
    "us": "us \u03bcs usec micros microseconds",
    "ns": "ns nsec nanos nanoseconds",
    "min": "min minutes",
    "h": "hours hr",
    "": "utc iso unix epoch",
}
_UNITS = {
    role: {word: unit for unit, words in units.items() for word in words.split()}
    for roles, units in (
        (("x", "y", "z", "sigma", "sigmax", "sigmay"), _LENGTH),
        (("lat", "lon", "yaw", "heading", "bearing"), _ANGLE),
        (("time",), _TIME),
    )
    for role in roles
}
_AXIS_WORDS = "latitude:longitude lat:lon lat:lng lat:long easting:northing east:north x:y"
_NOT_A_POSITION = re.compile(
    r"(vel|acc|err|rot)[xy]?$|veloc|accel|error|rotat|speed|std|sigma|orient|linear|angular|gyr|^[vaq].$"
)


class Column(NamedTuple):
    place: int
    name: str
    unit: str = ""  # as its name or a row of units gives it


class Pair(NamedTuple):
    """Two columns whose names differ as x and y do, or latitude and longitude."""

    first: Column
    second: Column
    geographic: bool

    @property
    def flag(self) -> str:
        roles = ("lat", "lon") if self.geographic else ("x", "y")
        pairs = f"{roles[0]}={self.first.name.strip()},{roles[1]}={self.second.name.strip()}"
        return f"--columns {pairs}" if re.fullmatch(r"[\w=,./-]+", pairs) else f'--columns "{pairs}"'


class Schema(NamedTuple):
    """What a table's header says."""

    names: list[str]
    layout: Layout
    columns: dict[str, Column]  # by role
    chosen: set[str]  # the roles that the user or the layout named
    guessed: bool = False  # the file has no header, and the names come from `layouts.HEADERLESS`


def _spellings(role: str) -> dict[str, str]:
    """Each name of the role, alone and with a unit after it, mapped to that unit."""
    spellings: dict[str, str] = {}
    for name in _NAMES[role].split():
        for ending, unit in ({"": ""} | _UNITS.get(role, {})).items():
            spellings.setdefault(name + ending, unit)
    return spellings


_SPELLINGS = {role: _spellings(role) for role in _NAMES}


def unit_of(role: str, text: str) -> str | None:
    """The unit that a cell such as `[ft]` gives to a column of this role. None if it is not one."""
    word = key(text.replace("\u00b0", "deg"))
    return _UNITS.get(role, {}).get("hr" if word == "h" else word)  # As a name's ending, h would claim `th`.


def _last_word_as_unit(role: str, name: str) -> str:
    """The unit at the end of a name such as `Ost [ft]` or `ego_x_cm`."""
    words = re.findall(r"[^\W_]+", name)
    return (unit_of(role, words[-1]) or "") if len(words) > 1 else ""


def find_schema(names: Sequence[str], settings: FileSettings) -> Schema:
    """Assigns roles to columns: first by `--columns`, then by the table's layout, then by name."""
    places = {key(name): place for place, name in reversed(list(enumerate(names)))}
    layout = layout_of(places)
    asked = {key(role): name for role, _, name in (pair.partition("=") for pair in settings.columns)}
    for role in asked.keys() - _NAMES.keys():
        raise CsmapError(f"--columns: {role} is not one of {', '.join(_NAMES)}")
    if key(asked.get("lat", "")) in places.keys() - {""}:
        asked = {"x": "", "y": ""} | asked
    columns, chosen = dict[str, Column](), set()
    for role, name in (*asked.items(), *layout.columns.items()):
        if isinstance(name, int):
            columns.setdefault(role, Column(name, names[name]))
            chosen.add(role)
        elif role not in chosen and (not key(name) or key(name) in places):
            chosen.add(role)
            if key(name):
                place = places.pop(key(name))
                unit = _SPELLINGS[role].get(key(name)) or _last_word_as_unit(role, names[place])
                columns[role] = Column(place, names[place], unit)
    tails = {
        key("".join(parts[-count:])): place
        for place in places.values()
        if len(parts := re.split(r"[./]", names[place])) > 1
        for count in (1, 2)[len(parts[-1]) < 3 :]  # A bare x may as well be a velocity's.
    }
    for role, spellings in _SPELLINGS.items():
        known = tails | places if tails and role in _NESTED else places
        if role not in chosen and (name := next((name for name in spellings if name in known), "")):
            columns[role] = Column(known[name], names[known[name]], spellings[name])
    if not has_position(columns) and not chosen & {"x", "lat"}:  # such as vehicle_latitude
        pairs = [pair for pair in position_pairs(names) if "latitude" in key(pair.first.name)]
        if len(pairs) == 1:
            columns |= {"lat": pairs[0].first, "lon": pairs[0].second}
    for role in layout.other_units.keys() & columns.keys():
        columns[role] = columns[role]._replace(unit=columns[role].unit or layout.other_units[role])
    # nuScenes calls its cities locations. Beside latitude and longitude, a location is some address.
    if "x" not in columns and "city" in columns and key(columns["city"].name) == "location":
        del columns["city"]
    return Schema(list(names), layout, columns, chosen)


def has_position(roles: Collection[str]) -> bool:
    return ("x" in roles and "y" in roles) or ("lat" in roles and "lon" in roles)


def position_pairs(names: Sequence[str]) -> list[Pair]:
    """All pairs of columns that may hold a position, judging by their names alone."""
    places = {key(name): place for place, name in enumerate(names) if not _NOT_A_POSITION.search(key(name))}
    pairs: dict[int, Pair] = {}
    for name, place in places.items():
        for word, counterpart in (words.split(":") for words in _AXIS_WORDS.split()):
            for match in re.finditer(word, name):
                if (
                    other := places.get(name[: match.start()] + counterpart + name[match.end() :])
                ) is not None:
                    role = "lat" if word.startswith("lat") else "x"
                    unit = unit_of(role, name[match.end() :]) or _last_word_as_unit(role, names[place])
                    first, second = (Column(at, names[at], unit) for at in (place, other))
                    pairs.setdefault(place, Pair(first, second, role == "lat"))
    return list(pairs.values())
