"""`poses.csv`: every frame's corrected pose, and the correction that alignment made."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

import msgspec
import numpy as np

from csmap_jax.geometry.poses import wrap
from csmap_jax.records import PoseCorrections
from csmap_jax.records.georeference import Georeference

_LAST_COLUMNS = ("yaw", "dx", "dy", "dyaw", "used", "dz", "time_offset")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_corrections(
    path: Path, corrections: Iterable[PoseCorrections], georeference: Georeference | None = None
) -> None:
    """A row for each frame. With a `georeference`, positions are in degrees and yaw is from true east."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        position = ("lon", "lat") if georeference else ("x", "y")
        csv.writer(file).writerow(["drive", "time", *position, *_LAST_COLUMNS])
        for one in corrections:
            poses = one.poses + one.shifts
            if georeference and len(poses):
                poses[:, :2] = georeference.to_lonlat(poses[:, :2])
                poses[:, 2] -= georeference.east_angle(poses[:, :2])
            columns = (
                one.times,
                *poses[:, :2].T.round(9 if georeference else 3),
                wrap(poses[:, 2]).round(6),
                *one.shifts[:, :2].T.round(3),
                one.shifts[:, 2].round(6),
                one.used.astype(int),
                *(0 * one.times if c is None else c.round(3) + 0 for c in (one.lifts, one.time_offsets)),
            )
            name = "'" * one.drive.startswith(_FORMULA_STARTS) + one.drive  # A spreadsheet would run it.
            csv.writer(cell := io.StringIO()).writerow([name, ""])
            first = cell.getvalue().removesuffix("\r\n")
            rows = zip(*map(np.ndarray.tolist, columns), strict=True)
            # A city has a million numbers, which msgspec formats several times as fast as `csv` does.
            file.writelines(f"{first}{msgspec.json.encode(row)[1:-1].decode()}\r\n" for row in rows)
