"""Ties the metres that csmap works in to WGS84 longitude and latitude."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj
from jaxtyping import Bool, Float

from csmap_jax.errors import CsmapError, warn

Origin = str | Sequence[float] | None  # "LAT,LON" or (lat, lon)

_REACH_METRES = 500_000.0  # Up to here, transverse Mercator keeps lengths within 0.3%.


@dataclass(frozen=True)
class Georeference:
    crs: str  # the projected system of the metres, as PROJ and GDAL take it
    origin: tuple[float, float] | None = None  # latitude and longitude of (0, 0), if made from those
    geographic: bool = False  # the input was in longitude and latitude, so the results should be too

    @classmethod
    def from_origin(cls, lat: float, lon: float) -> "Georeference":
        """Ground metres east and north of a point, by a transverse Mercator projection centred on it."""
        lat, lon = float(lat), float(lon)
        if not (abs(lat) <= 90 and abs(lon) <= 180):
            raise CsmapError(f"origin {lat},{lon} is not LAT,LON in degrees")
        return cls(f"+proj=tmerc +lat_0={lat} +lon_0={lon} +k=1 +datum=WGS84 +units=m +type=crs", (lat, lon))

    @classmethod
    def from_crs(cls, text: str) -> "Georeference":
        """A projected system in metres, such as "EPSG:32632". x is the easting, whatever its axis order."""
        try:
            crs = pyproj.CRS.from_user_input(text)
            if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
                raise CsmapError(f"CRS {text} is not a projection in metres, as a UTM zone is (EPSG:32632)")
            _transformer(crs.srs)
        except (pyproj.exceptions.ProjError, ValueError) as error:
            raise CsmapError(f"unknown CRS {text!r}: give a code such as EPSG:32632") from error
        return cls(crs.srs)

    def to_lonlat(self, xy: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 2"]:
        return self._convert(xy, "FORWARD")

    def from_lonlat(self, lonlat: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 2"]:
        return self._convert(lonlat, "INVERSE")

    def east_angle(self, lonlat: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n"]:
        """The yaw of true east in these metres. In a UTM zone it reaches 3 degrees."""
        step = self.from_lonlat(lonlat + np.array([1e-5, 0.0])) - self.from_lonlat(lonlat)
        return np.arctan2(step[:, 1], step[:, 0])

    def _convert(self, points: np.ndarray, direction: str) -> np.ndarray:
        points = np.asarray(points, np.float64)
        # pyproj takes an array of one value for a scalar, but a list for what it is.
        x, y = points.reshape(-1, 2).T.tolist() if points.size == 2 else points.reshape(-1, 2).T
        result = np.stack(_transformer(self.crs).transform(x, y, direction=direction), axis=-1)
        if not np.isfinite(result).all():
            raise CsmapError(f"some positions lie outside what {self.crs} covers: check --origin or --crs")
        return result.reshape(points.shape)


@dataclass(frozen=True)
class Place:
    """Keeps input that arrives in parts in one system of metres."""

    georeference: Georeference | None = None
    stated: bool = False  # by the user, so that metres and degrees may be mixed
    begun: bool = False  # some input has been read

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Place":
        known = fields["georeference"]
        georeference = known and Georeference(
            **known | {"origin": known["origin"] and tuple(known["origin"])}
        )
        return cls(georeference, fields["stated"], fields["begun"])

    @property
    def for_reading(self) -> Georeference | None:
        """What to give a reader, whose answer then says whether that input was in degrees."""
        return self.georeference and replace(self.georeference, geographic=False)

    def told(self, given: Georeference | None) -> "Place":
        """With the user's --origin or --crs, if any."""
        if given is None:
            return self
        if self.georeference and self.georeference.crs != given.crs:
            raise CsmapError(
                f"the state is in the metres of {self.georeference.crs}: leave out --origin and --crs"
            )
        return replace(self, georeference=self.georeference or given, stated=True)

    def after(self, read: Georeference | None) -> "Place":
        """Once a reader has answered with `read`."""
        before, now = (bool(one and one.geographic) for one in (self.georeference, read))
        if self.begun and before != now and not self.stated:
            raise CsmapError("some input is in metres and some in degrees: pass --origin or --crs")
        return Place(read and replace(read, geographic=before or now), self.stated, True)


@functools.lru_cache(maxsize=16)
def _transformer(crs: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)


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


def within_reach(lonlat: Float[np.ndarray, "n 2"]) -> Bool[np.ndarray, "n"]:
    """Which fixes one flat map can hold. A few far strays and (0, 0), a receiver's "no fix", cannot."""
    fixed = lonlat.any(axis=1)
    if not fixed.any():
        raise CsmapError("every position is at latitude 0 and longitude 0")
    centre = np.broadcast_to(_middle(lonlat[fixed]), lonlat.shape)
    near = (
        np.array(pyproj.Geod(ellps="WGS84").inv(*centre.T.tolist(), *lonlat.T.tolist())[2]) <= _REACH_METRES
    )
    if near[fixed].mean() < 0.8:
        raise CsmapError(
            f"positions lie more than {_REACH_METRES / 1000:g} km apart, too far for one map: "
            "give one region at a time, or choose with --city"
        )
    return fixed & near


def _middle(lonlat: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "2"]:
    """A position among the given ones that stray fixes, their order and the date line do not move."""
    lon, lat = lonlat.T
    if np.ptp(lon) > 180 and np.ptp(lon % 360) < np.ptp(lon):
        lon = lon % 360
    lon, lat = np.sort(lon)[len(lon) // 2], np.sort(lat)[len(lat) // 2]
    return np.array([(lon + 180) % 360 - 180, lat])


def for_geographic_input(lonlat: Float[np.ndarray, "n 2"], given: Georeference | None) -> Georeference:
    """The metres to work in: those the user chose, or else those around the input's middle."""
    lon, lat = _middle(lonlat)
    # Rounded coarsely, so that part of a city's drives most often gives the origin that all of them would.
    chosen = given or Georeference.from_origin(round(lat, 1) + 0.0, round(lon, 1) + 0.0)
    factors = pyproj.Proj(chosen.crs).get_factors(lon, lat)
    if not abs(factors.meridional_scale - 1) < 0.01:
        warn(f"--origin or --crs does not keep ground metres at the input, near {lat:.3f},{lon:.3f}")
    return replace(chosen, geographic=True)
