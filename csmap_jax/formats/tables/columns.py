"""Finds which column of a table holds what, by the names and layouts in columns.toml."""

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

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
    repeated: int = 0  # a line holds a whole track, by repeating this many of the last columns


POSITION = ("x", "y", "lat", "lon")
_KNOWN = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
_LAYOUTS = [*(Layout(title, **fields) for title, fields in _KNOWN["layouts"].items()), Layout()]
_UNITS = {role: {"": ""} for role in _KNOWN["names"]} | {
    role: {"": ""} | {word: unit for unit, words in units.items() for word in words.split()}
    for roles, units in _KNOWN["units"].items()
    for role in roles.split()
}
_SPELLINGS = {  # each role's names, best first, alone and with each unit after them
    role: {name + word: unit for name in names.split() for word, unit in _UNITS[role].items()}
    for role, names in _KNOWN["names"].items()
}
# Roles that may be the end of a message's field path, as in field.pose.pose.position.x.
_NESTED = (*POSITION, "z", "qw", "qx", "qy", "qz", "varx", "vary")
_AXES = "latitude:longitude lat:lon lat:lng lat:long easting:northing east:north x:y"
_NOT_A_POSITION = r"(vel|acc|err|rot)[xy]?$|veloc|accel|error|rotat|speed|std|sigma|orient|linear|angular|gyr"


def layout_of(names: Sequence[str]) -> Layout:
    keys = set(map(key, names))
    signed = (all(keys & {*map(key, word.split("|"))} for word in one.signature.split()) for one in _LAYOUTS)
    return next(layout for layout, is_signed in zip(_LAYOUTS, signed, strict=True) if is_signed)


def assign_roles(names: Sequence[str], asked: Sequence[str] = ()) -> dict[str, int]:
    """Each role's column: first as `asked` by --columns, then by the table's layout, then by name."""
    places = {key(name): place for place, name in reversed(list(enumerate(names)))}
    told = {key(role): key(name) for role, _, name in (pair.partition("=") for pair in asked)}
    for role in told.keys() - _SPELLINGS.keys():
        raise CsmapError(f"--columns: {role} is not one of {', '.join(_SPELLINGS)}")
    chosen = {"x": "", "y": ""} if told.get("lat") and told["lat"] in places else {}
    for role, name in (*layout_of(names).columns.items(), *told.items()):
        chosen |= {role: key(name)} if not name or key(name) in places else {}
    for name in places:  # ROS splits a time into seconds and nanoseconds.
        whole = re.sub(r"^(|.*stamp|time)n(?:ano)?(?=sec)", r"\1", name)
        if whole != name and whole in places and chosen.setdefault("time", whole) == whole:
            chosen.setdefault("nanosec", name)
    free = {name: place for name, place in places.items() if name not in chosen.values()}
    tails = {
        key("".join(parts[-count:])): place
        for place in free.values()
        if len(parts := re.split(r"[./]", names[place])) > 1
        for count in (1, 2)[len(parts[-1]) < 3 :]  # A bare x may as well be a velocity's.
    }
    columns = {role: places[name] for role, name in chosen.items() if name}
    for role in (role for role in _SPELLINGS if role not in chosen):
        known = tails | free if role in _NESTED else free
        if name := next(filter(known.__contains__, _SPELLINGS[role]), ""):
            columns[role] = known[name]
    if not has_position(columns) and sum("latitude" in name for name in free) == 1:  # such as bus_latitude
        pair = next((pair for pair in position_pairs(names) if "latitude" in key(pair.get("lat", ""))), {})
        columns |= {role: places[key(name)] for role, name in pair.items()}
    if "x" not in columns and "city" in columns and key(names[columns["city"]]) == "location":
        del columns["city"]  # nuScenes calls its cities locations. Beside a latitude, that is some address.
    if "z" in columns and key(names[columns["z"]]).startswith("height") and {"width", "length"} & {*places}:
        del columns["z"]  # It is a vehicle's size.
    return columns


def has_position(roles: Collection[str]) -> bool:
    return ("x" in roles and "y" in roles) or ("lat" in roles and "lon" in roles)


def unit_of(role: str, text: str) -> str:
    """The unit that a cell such as `[ft]`, or a name such as `x_m` or `ego_x_cm`, gives this role."""
    words = [text, *re.findall(r"[^\W_]+", text)[-1:]]
    keys = (key(word.replace("\u00b0", "deg")) for word in words)
    # h is not among the spellings, because as a name's ending it would claim `th`.
    units = (_UNITS[role].get("hr" if word == "h" else word) for word in keys)
    return _SPELLINGS[role].get(key(text)) or next(filter(None, units), "")


def position_pairs(names: Sequence[str]) -> Iterator[dict[str, str]]:
    """The names, by role, of each pair of columns that differ as x and y do, or latitude and longitude."""
    written = {key(name): name.strip() for name in names if not re.search(_NOT_A_POSITION, key(name))}
    for name in (name for name in written if name not in ("vx", "ax", "qx")):
        for word, counterpart in (words.split(":") for words in _AXES.split()):
            for match in re.finditer(word, name):
                if other := written.get(name[: match.start()] + counterpart + name[match.end() :]):
                    roles = ("lat", "lon") if "lat" in word else ("x", "y")
                    yield dict(zip(roles, (written[name], other), strict=True))


def flag_for(names: Mapping[str, object]) -> str:
    pairs = ",".join(f"{role}={name}" for role, name in names.items())
    return f"--columns {pairs}" if re.fullmatch(r"[\w=,./-]+", pairs) else f'--columns "{pairs}"'


def describe_columns(names: Sequence[str]) -> str:
    """For a refusal: the columns that a table has, and the flag that would make it readable."""
    if sum(bool(re.fullmatch(r"[-+\d.,eE ]+", name)) for name in names) > 1:
        return f"{len(names)} columns with no header: number them, as in --columns x=1,y=2,time=3"
    if {"geometry", "wkt", "geom"} & set(map(key, names)):
        return "a table with a geometry column: save it as GeoJSON or a GeoPackage, or add columns x and y"
    flag = flag_for(next(position_pairs(names), dict.fromkeys(("x", "y", "time", "id"), "NAME")))
    return f"a table with the columns {some([name[:40] for name in names], 12)}: try {flag}"
