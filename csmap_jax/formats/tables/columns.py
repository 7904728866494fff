"""Finds which column of a table holds what, by the names and layouts in columns.toml."""

import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.values import key, some


class Layout(NamedTuple):
    title: str = "table"
    signature: str = ""  # column names that must all be present; a|b stands for either
    columns: Mapping[str, str] = {}  # names by role; "" omits a role
    units: Mapping[str, str] = {}  # by role, unless a column's name has one
    left_handed: bool = False
    frame_rate: float | None = None  # per second, for a table with frame numbers and no times
    agent_codes: Mapping[str, str] = {}
    not_in_lanes: Sequence[str] = ()  # agent types to leave out, beyond the usual ones
    mixed_traffic: bool = False  # it includes pedestrians and cycles
    tagged_rows: bool = False  # only lines that start like the header are rows
    repeated: int = 0  # a line holds a whole track, by repeating this many of the last columns
    providers: Sequence[str] = ()  # only rows from the first of these that occurs are used
    positions_only: bool = False  # the format may have no heading, so poses face the direction of travel
    headerless: bool = False  # the columns are known by their place


class Column(NamedTuple):
    place: int
    name: str
    unit: str = ""  # as its name, its layout or a row of units gives it


class Header(NamedTuple):
    names: list[str]
    layout: Layout
    columns: dict[str, Column]  # by role
    rivals: list[dict[str, Column]]  # other pairs of columns that are named like a position

    @property
    def places(self) -> list[int]:
        """Those of the columns that are worth reading."""
        return sorted({column.place for group in (self.columns, *self.rivals) for column in group.values()})


POSITION = ("x", "y", "lat", "lon")
_KNOWN = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
_LAYOUTS = [*(Layout(title, **fields) for title, fields in _KNOWN["layouts"].items()), Layout()]
_UNITS: dict[str, dict[str, str]] = {role: {} for role in _KNOWN["names"]}
_UNITS |= {
    role: {word: unit for unit, words in units.items() for word in words.split()}
    for roles, units in _KNOWN["units"].items()
    for role in roles.split()
}
_SPELLINGS = {  # each role's names, best first, alone and with each unit after them
    role: {name + word: unit for name in names.split() for word, unit in ({"": ""} | _UNITS[role]).items()}
    for role, names in _KNOWN["names"].items()
}
# Roles that may be the end of a message's field path, as in field.pose.pose.position.x.
_NESTED = ("x", "y", "z", "lat", "lon", "qw", "qx", "qy", "qz", "varx", "vary")
_AXES = "latitude:longitude lat:lon lat:lng lat:long easting:northing east:north x:y"
_NOT_A_POSITION = (
    r"(vel|acc|err|rot)[xy]?$|veloc|accel|error|rotat|speed|std|sigma|orient|linear|angular|gyr|^[vaq].$"
)


def unit_of(role: str, text: str) -> str:
    """The unit that a cell such as `[ft]`, or the last word of a name such as `ego_x_cm`, gives this role."""
    words = [text, *re.findall(r"[^\W_]+", text)[-1:]]
    keys = (key(word.replace("\u00b0", "deg")) for word in words)
    # h is not among the spellings, because as a name's ending it would claim `th`.
    return next(filter(None, (_UNITS[role].get("hr" if word == "h" else word) for word in keys)), "")


def assign_roles(names: Sequence[str], settings: FileSettings) -> Header:
    """Gives columns their roles: first by `--columns`, then by the table's layout, then by name."""
    places = {key(name): place for place, name in reversed(list(enumerate(names)))}
    layout = next(one for one in _LAYOUTS if _has_signature(one, places))
    asked = {key(role): key(name) for role, _, name in (pair.partition("=") for pair in settings.columns)}
    for role in asked.keys() - _SPELLINGS.keys():
        raise CsmapError(f"--columns: {role} is not one of {', '.join(_SPELLINGS)}")
    chosen = {"x": "", "y": ""} if asked.get("lat") and asked["lat"] in places else {}
    for role, name in (*((role, key(name)) for role, name in layout.columns.items()), *asked.items()):
        chosen |= {role: name} if not name or name in places else {}
    free = {name: place for name, place in places.items() if name not in chosen.values()}
    tails = {
        key("".join(parts[-count:])): place
        for place in free.values()
        if len(parts := re.split(r"[./]", names[place])) > 1
        for count in (1, 2)[len(parts[-1]) < 3 :]  # A bare x may as well be a velocity's.
    }
    columns = {}
    for role, spellings in _SPELLINGS.items():
        known = places if role in chosen else tails | free if role in _NESTED else free
        if name := chosen[role] if role in chosen else next((one for one in spellings if one in known), ""):
            unit = spellings[name] if name in spellings else unit_of(role, names[known[name]])
            columns[role] = Column(known[name], names[known[name]], unit or layout.units.get(role, ""))
    pairs = [] if chosen.keys() & {"x", "lat"} else position_pairs(names)
    spelt_out = [pair for pair in pairs if "lat" in pair and "latitude" in key(pair["lat"].name)]
    if not has_position(columns) and len(spelt_out) == 1:  # such as vehicle_latitude
        columns |= spelt_out[0]
    if "x" not in columns and "city" in columns and key(columns["city"].name) == "location":
        del columns["city"]  # nuScenes calls its cities locations. Beside a latitude, that is some address.
    height = next((free[name] for name in ("height", "heightm", "heightft") if name in free), None)
    if height is not None and not {"z", *free} & {*chosen, "width", "length"}:  # and so not a vehicle's size
        columns.setdefault("z", Column(height, names[height], unit_of("z", names[height])))
    taken = columns.get("x") or columns.get("lat")
    rivals = [pair for pair in pairs if taken and all(one.place != taken.place for one in pair.values())]
    return Header(list(names), layout, columns, rivals)


def _has_signature(layout: Layout, keys: Collection[str]) -> bool:
    return all(any(key(name) in keys for name in either.split("|")) for either in layout.signature.split())


def has_position(roles: Collection[str]) -> bool:
    return ("x" in roles and "y" in roles) or ("lat" in roles and "lon" in roles)


def position_pairs(names: Sequence[str]) -> list[dict[str, Column]]:
    """The pairs of columns whose names differ as x and y do, or latitude and longitude."""
    places = {key(name): at for at, name in enumerate(names) if not re.search(_NOT_A_POSITION, key(name))}
    pairs = {}
    for name, place in places.items():
        for word, counterpart in (words.split(":") for words in _AXES.split()):
            for match in re.finditer(word, name):
                if (other := name[: match.start()] + counterpart + name[match.end() :]) in places:
                    roles = ("lat", "lon") if word.startswith("lat") else ("x", "y")
                    unit = unit_of(roles[0], name[match.end() :]) or unit_of(roles[0], names[place])
                    columns = (Column(at, names[at], unit) for at in (place, places[other]))
                    pairs[place] = dict(zip(roles, columns, strict=True))
    return list(pairs.values())


def flag_for(names: Mapping[str, str]) -> str:
    pairs = ",".join(f"{role}={name.strip()}" for role, name in names.items())
    return f"--columns {pairs}" if re.fullmatch(r"[\w=,./-]+", pairs) else f'--columns "{pairs}"'


def describe_columns(names: Sequence[str]) -> str:
    """For a refusal: the columns that a table has, and the flag that would make it readable."""
    if sum(bool(re.fullmatch(r"[-+\d.,eE ]+", name)) for name in names) > 1:
        return f"{len(names)} columns with no header: number them, as in --columns x=1,y=2,time=3"
    if {"geometry", "wkt", "geom"} & set(map(key, names)):
        return "a table with a geometry column: save it as GeoJSON or a GeoPackage, or add columns x and y"
    pairs = ({role: column.name for role, column in pair.items()} for pair in position_pairs(names))
    flag = flag_for(next(pairs, dict.fromkeys(("x", "y", "time", "id"), "NAME")))
    return f"a table with the columns {some([name[:40] for name in names], 12)}: try {flag}"
