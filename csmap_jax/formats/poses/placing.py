"""Puts the positions of drives and tracks into the chosen city and true metres, and checks heights."""

from collections.abc import Callable, Collection

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import for_geographic_input, for_projected_input, within_reach
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.values import key, some
from csmap_jax.records.georeference import Georeference

_PLACEHOLDERS = (0, -1, -99, -99.9, -777, -999, -9999, 999, 999.9, 9999)  # as loggers write "no height"
_LOWEST, _HIGHEST = -500.0, 9000.0  # metres. No road is outside these.
_NEAR = 20.0  # metres. A placeholder this close to another height may be a real one.


class NothingToRead(CsmapError):
    """A batch of files holds nothing usable. The run may go on if another batch does."""


def chosen_cities(cities: Collection[str | None], settings: FileSettings) -> dict[str | None, str | None]:
    """The name to use for each city that is kept. Names that differ only in letter case are one."""
    names = sorted(filter(None, cities))
    if not settings.city:
        spelling = {name.casefold(): name for name in names}
        return {None: None} | {name: spelling[name.casefold()] for name in names}
    kept = [name for name in names if key(name) == key(settings.city)]
    if names and not kept and None not in cities:
        raise NothingToRead(f"nothing is in the city {settings.city}: the input has {some(names, 10)}")
    return dict.fromkeys((None, *kept), kept[-1] if kept else settings.city)


def in_metres(
    poses: Float[np.ndarray, "n columns"], geographic: Bool[np.ndarray, "n"], given: Georeference | None
) -> tuple[Float[np.ndarray, "n columns"], Georeference | None]:
    """Rows of x, y and perhaps yaw in true metres, and where those lie. Distant outliers become NaN."""
    poses, metric, has_yaw = poses.copy(), np.flatnonzero(~geographic), poses.shape[1] > 2
    given = for_projected_input(poses[metric, :2], given)
    if len(metric) and given and given.input_crs:
        xy = given.from_input(poses[metric, :2])
        if has_yaw:
            steps = np.column_stack([np.cos(poses[metric, 2]), np.sin(poses[metric, 2])])
            poses[metric, 2] = np.angle((given.from_input(poses[metric, :2] + steps) - xy) @ [1, 1j])
        poses[metric, :2] = xy
    if not geographic.any():
        return poses, given
    near = np.flatnonzero(geographic)[within_reach(poses[geographic, :2])]
    located, given = poses[near], for_geographic_input(poses[near, :2], given)
    if has_yaw:
        located[:, 2] += given.east_angle(located[:, :2])
    located[:, :2] = given.from_lonlat(located[:, :2])
    poses[geographic], poses[near] = np.nan, located
    return poses, given


def check_one_kind(places: dict[bool, object], given: Georeference | None) -> None:
    """Refuses metres beside degrees with nothing to relate them. `places` names an input by `geographic`."""
    if len(places) > 1 and given is None:
        raise CsmapError(f"{places[False]} is in metres, {places[True]} in degrees: pass --origin or --crs")


def without_placeholders(
    written: Float[np.ndarray, "n"], scale: float, skipped: Skipped, where: Callable[[int], str]
) -> Float[np.ndarray, "n"]:
    """Heights in metres, with NaN for those that only stand for "unknown". `scale` is metres per unit."""
    metres = scale * written
    absent = (metres < _LOWEST) | (metres > _HIGHEST)
    real = metres[np.isfinite(metres) & ~absent & ~np.isin(written, _PLACEHOLDERS)]
    for value in _PLACEHOLDERS if len(real) else _PLACEHOLDERS[1:]:  # Zeros alone are level ground.
        absent |= (written == value) & (np.abs(real - scale * value) > _NEAR).all()
    skipped.rows("placeholder height(s), such as -9999", where, absent)
    return np.where(absent, np.nan, metres)
