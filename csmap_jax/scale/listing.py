"""What a state folder holds, for `csmap inspect`. The file is only read, whatever its version."""

from pathlib import Path
from typing import Any

from csmap_jax.formats.georeference import Place
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.report.layers import time_text
from csmap_jax.scale import database
from csmap_jax.scale.serialisation import unpack


def is_state(path: PathLike) -> bool:
    """Whether `path` is a state folder, or the file in one."""
    return _file(path).is_file()


def describe_state(path: PathLike) -> dict[str, Any]:
    """The state's version, coordinate system, drives and tracks, as values that JSON can hold."""
    file = _file(path)
    facts: dict[str, Any] = {"path": str(file), "bytes": file.stat().st_size, "crs": None, "cities": []}
    with database.connect(file) as connection:
        sql = connection.execute
        facts["format_version"] = database.stored_version(connection, file)
        if not facts["format_version"]:
            return facts
        for (data,) in sql("SELECT value FROM facts WHERE name = 'place'"):
            georeference = Place.from_fields(unpack(data)).georeference
            facts["crs"] = georeference and georeference.crs
        detections = "d.detections" if facts["format_version"] == 1 else "coalesce(sum(f.detections), 0)"
        for key, spelling in sql("SELECT * FROM cities ORDER BY city").fetchall():
            rows = sql(
                f"SELECT d.drive, count(f.id), {detections}, min(f.time), max(f.time) FROM drives d"
                " LEFT JOIN frames f USING (city, drive) WHERE city = ? GROUP BY d.drive ORDER BY d.drive",
                (key,),
            )
            columns = ("name", "frames", "detections", "first_time", "last_time")
            drives = [dict(zip(columns, row, strict=True)) for row in rows]
            (tracks,) = sql("SELECT count(*) FROM tracks WHERE city = ?", (key,)).fetchone()
            if drives or tracks:
                facts["cities"].append({"name": spelling or None, "drives": drives, "tracks": tracks})
    return facts


def state_lines(facts: dict[str, Any]) -> list[str]:
    """The result of `describe_state` as text, with a line for each drive."""
    path, version, megabytes = facts["path"], facts["format_version"], facts["bytes"] / 1e6
    lines = [f"{path}: a state of format version {version}, {megabytes:.1f} MB"]
    lines += [f"coordinates: {facts['crs']}"] if facts["crs"] else []
    for city in facts["cities"]:
        drives, frames = city["drives"], sum(drive["frames"] for drive in city["drives"])
        name = city["name"] or "no city"
        lines.append(f"{name}: {len(drives)} drives, {frames} frames, {city['tracks']} tracks")
        for drive in drives:
            span = " to ".join(
                time_text(drive[end]) for end in ("first_time", "last_time") if drive["frames"]
            )
            lines.append("  {name}: {frames} frames, {detections} detections, ".format(**drive) + span)
    return lines if facts["cities"] else [*lines, "it holds no drives and no tracks"]


def _file(path: PathLike) -> Path:
    return Path(path) if Path(path).name == database.FILE_NAME else Path(path, database.FILE_NAME)
