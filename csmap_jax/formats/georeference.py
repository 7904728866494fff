"""Chooses the georeference of a run from its options and its input."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.errors import CsmapError, warn
from csmap_jax.records.georeference import Georeference, ellipsoid, middle_of

Origin = str | Sequence[float] | None  # "LAT,LON" or (lat, lon)

_REACH_METRES = 500_000.0  # Up to here, transverse Mercator keeps lengths within 0.3%.


@dataclass(frozen=True)
class Place:
    """The georeference of a run or a state, which every later batch of input must share."""

    georeference: Georeference | None = None
    stated: bool = False  # by the user, so that metres and degrees may be mixed
    begun: bool = False  # some input has been read

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Place":
        return msgspec.convert(fields, cls)

    @property
    def for_reading(self) -> Georeference | None:
        """The georeference to pass to a reader, with `geographic` cleared for the reader to set."""
        return self.georeference and replace(self.georeference, geographic=False)

    def told(self, given: Georeference | None) -> "Place":
        """This place with the user's --origin or --crs applied. A conflicting one is refused."""
        if given is None:
            return self
        known = self.georeference and (self.georeference.input_crs or self.georeference.crs)
        if known and known != given.crs:
            raise CsmapError(f"the state is in the metres of {known}: leave out --origin and --crs")
        return replace(self, georeference=self.georeference or given, stated=True)

    def after(self, read: Georeference | None) -> "Place":
        """This place updated with the georeference that a reader returned."""
        if self.begun and self.georeference and read and read.crs != self.georeference.crs:
            raise CsmapError(
                f"the state holds positions in {self.georeference.crs}, which is not true to scale: "
                "read all the input into a new state"
            )
        before, now = (bool(one and one.geographic) for one in (self.georeference, read))
        if self.begun and before != now and not self.stated:
            raise CsmapError("some input is in metres and some in degrees: pass --origin or --crs")
        return Place(read and replace(read, geographic=before or now), self.stated, True)


def from_options(origin: Origin = None, crs: str | None = None) -> Georeference | None:
    """What `--origin` or `--crs` says, if either was given."""
    if origin is None:
        return None if crs is None else Georeference.from_crs(crs)
    if crs is not None:
        raise CsmapError("give --origin or --crs, not both")
    try:
        lat, lon = (float(part) for part in (origin.split(",") if isinstance(origin, str) else origin))
    except (TypeError, ValueError):
        raise CsmapError(f"origin {origin} is not LAT,LON in degrees") from None
    return Georeference.from_origin(lat, lon)


def roughly_metres(lonlat: Float[np.ndarray, "n 2"], latitude: float) -> Float[np.ndarray, "n 2"]:
    """Degrees scaled to about metres near a latitude. Good enough to judge distances and directions."""
    return 111_320.0 * lonlat * [np.cos(np.radians(latitude)), 1.0]


def within_reach(lonlat: Float[np.ndarray, "n 2"]) -> Bool[np.ndarray, "n"]:
    """Which fixes fit in one projected map. Distant outliers and (0, 0), a receiver's "no fix", do not."""
    fixed = lonlat.any(axis=1)
    if not fixed.any():
        raise CsmapError("every position is at latitude 0 and longitude 0")
    centre = np.broadcast_to(middle_of(lonlat[fixed]), lonlat.shape)
    near = np.array(ellipsoid().inv(*centre.T.tolist(), *lonlat.T.tolist())[2]) <= _REACH_METRES
    if near[fixed].mean() < 0.8:
        raise CsmapError(
            f"positions lie more than {_REACH_METRES / 1000:g} km apart, too far for one map: "
            "give one region at a time, or choose with --city"
        )
    return fixed & near


def for_geographic_input(lonlat: Float[np.ndarray, "n 2"], given: Georeference | None) -> Georeference:
    """The metres to work in: those the user chose, or else those around the input's middle."""
    lon, lat = middle_of(lonlat)
    # Rounded coarsely, so that part of a city's drives most often gives the origin that all of them would.
    chosen = given or Georeference.from_origin(round(lat, 1) + 0.0, round(lon, 1) + 0.0)
    if not chosen.is_true_to_scale(lonlat):
        warn(
            f"--origin or --crs has a scale of {chosen.scale(lonlat):.2f} at the input, near "
            f"{lat:.3f},{lon:.3f}, so it does not keep ground metres: try --crs {utm_zone(lonlat)}"
        )
    return replace(chosen, geographic=True)


def for_projected_input(xy: Float[np.ndarray, "n 2"], given: Georeference | None) -> Georeference | None:
    """The metres to work in for input with x and y. Pass the positions through its `from_input`.

    Detections and lane widths are in ground metres, so a `--crs` that is not true to scale at the input,
    such as Web Mercator, is replaced by the local UTM zone.
    """
    if given is None or given.origin or given.input_crs or not len(xy):
        return given
    lonlat = given.to_lonlat(np.median(xy, axis=0, keepdims=True))
    if given.is_true_to_scale(lonlat):
        return given
    zone = utm_zone(lonlat)
    warn(
        f"{given.crs} has a scale of {given.scale(lonlat):.2f} at the input, so its units are not ground "
        f"metres. Positions were converted to {zone}, and results in metres are in that system"
    )
    return Georeference(zone, input_crs=given.crs)


def utm_zone(lonlat: Float[np.ndarray, "n 2"]) -> str:
    lon, lat = middle_of(lonlat)
    return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) // 6)}"
