"""`csmap convert`: any detector's results as drive files."""

from pathlib import Path

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.formats.drives.reader import read_located_drives, write_drives
from csmap_jax.formats.georeference import Origin
from csmap_jax.formats.parsing.folders import Inputs
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import safe_name, staged
from csmap_jax.records import Drive


def convert(
    inputs: Inputs,
    out: PathLike,
    *,
    poses: PathLike | None = None,
    origin: Origin = None,
    crs: str | None = None,
    config: ConfigSource = None,
) -> list[Drive]:
    """Writes one file if `out` ends in .jsonl, or else a folder with a file for each drive.

    Poses in latitude and longitude stay so, unless `origin` or `crs` names the metres to put them in.
    """
    resolved, out = resolve_config(config), Path(out)
    drives, georeference = read_located_drives(inputs, poses=poses, origin=origin, crs=crs, config=resolved)
    degrees = georeference if origin is None and crs is None else None
    if out.suffix.lower() == ".jsonl":
        folder, files, config_name = out.parent, {out.name: drives}, f"{out.stem}.config.json"
    else:
        folder, files, config_name = out, {}, "config.json"
        # Names that differ only in letter case share a file, as they would on Windows and macOS.
        first_spelling = {drive.name.casefold(): drive.name for drive in reversed(drives)}
        for drive in drives:
            files.setdefault(f"{safe_name(first_spelling[drive.name.casefold()])}.jsonl", []).append(drive)
    with staged(folder) as stage:
        for name, members in files.items():
            write_drives(stage / name, members, degrees)
        (stage / config_name).write_text(resolved.to_json_best_effort(indent=2) + "\n", "utf-8")
    return drives
