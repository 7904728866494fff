"""Ties the metres that csmap works in to WGS84 longitude and latitude.

pyproj is imported on first use, since training and runs in plain metres do without it.
"""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from csmap_jax.errors import CsmapError

WGS84 = "EPSG:4326"
_SCALE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Georeference:
    """Where on Earth a frame of metres lies."""

    crs: str  # the projected system of the metres, as PROJ and GDAL take it
    origin: tuple[float, float] | None = None  # latitude and longitude of (0, 0), if made from those
    geographic: bool = False  # the input was in longitude and latitude, so the results should be too
    input_crs: str | None = None  # the system of the input's x and y, if they had to be converted to `crs`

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
        crs = system_named(text)
        if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
            raise CsmapError(f"CRS {text} is not a projection in metres, as a UTM zone is (EPSG:32632)")
        reproject(np.empty((0, 2)), crs.srs, WGS84)  # Fails for a system of another planet.
        return cls.named(crs.srs)

    @classmethod
    def named(cls, crs: str) -> "Georeference":
        """The system that a file names, with its `origin` if `from_origin` made it."""
        found = re.match(r"\+proj=tmerc \+lat_0=([-\d.e]+) \+lon_0=([-\d.e]+) ", crs)
        centred = found and cls.from_origin(float(found[1]), float(found[2]))
        return centred if centred and system_named(centred.crs).equals(crs) else cls(crs)

    @property
    def epsg(self) -> int | None:
        return None if self.origin else system_named(self.crs).to_epsg(min_confidence=100)

    def to_lonlat(self, xy: Real[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 2"]:
        """Metres to WGS84 longitude and latitude, in degrees."""
        return reproject(xy, self.crs, WGS84)

    def from_lonlat(self, lonlat: Real[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 2"]:
        """WGS84 longitude and latitude, in degrees, to metres."""
        return reproject(lonlat, WGS84, self.crs)

    def from_input(self, xy: Real[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 2"]:
        """The input's x and y in these metres. They are the same unless there is an `input_crs`."""
        return reproject(xy, self.input_crs, self.crs) if self.input_crs else xy

    def east_angle(self, lonlat: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n"]:
        """The yaw of true east in these metres. In a UTM zone it reaches 3 degrees."""
        step = self.from_lonlat(lonlat + np.array([1e-5, 0.0])) - self.from_lonlat(lonlat)
        return np.arctan2(step[:, 1], step[:, 0])

    def scale(self, lonlat: Float[np.ndarray, "n 2"]) -> float:
        """Map units per ground metre at the middle of some positions, east or north, whichever errs more."""
        lon, lat = middle_of(lonlat)
        ends = np.array([ellipsoid().fwd(lon, lat, azimuth, 1.0)[:2] for azimuth in (0, 90)])
        scales = np.hypot(*(self.from_lonlat(ends) - self.from_lonlat(np.array([lon, lat]))).T)
        return float(scales[np.abs(scales - 1).argmax()])

    def is_true_to_scale(self, lonlat: Float[np.ndarray, "n 2"]) -> bool:
        return abs(self.scale(lonlat) - 1) < _SCALE_TOLERANCE


def ellipsoid() -> Any:
    """WGS84, as a `pyproj.Geod`."""
    return system_named(WGS84).get_geod()


def system_named(text: str) -> Any:
    """The `pyproj.CRS`."""
    import pyproj

    try:
        return pyproj.CRS.from_user_input(text)
    except (pyproj.exceptions.ProjError, ValueError) as error:
        raise CsmapError(f"unknown CRS {text[:200]!r}: give a code such as EPSG:32632") from error


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def reproject(
    points: Real[np.ndarray, "*batch 2"], source: str, target: str
) -> Float[np.ndarray, "*batch 2"]:
    """Points from one coordinate system to another, with the easting or longitude first in both."""
    import pyproj

    points = np.asarray(points, np.float64)
    # pyproj treats an array of one value as a scalar, so a single point goes in as lists.
    x, y = points.reshape(-1, 2).T.tolist() if points.size == 2 else points.reshape(-1, 2).T
    try:
        result = np.stack(_transformer(source, target).transform(x, y), axis=-1)
    except pyproj.exceptions.ProjError as error:
        raise CsmapError(f"cannot convert from {source[:100]} to {target[:100]}") from error
    if not np.isfinite(result).all():
        system = target if source == WGS84 else source
        raise CsmapError(f"some positions lie outside what {system[:100]} covers: check --origin or --crs")
    return result.reshape(points.shape)


def middle_of(lonlat: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "2"]:
    """The median longitude and latitude, also for positions on both sides of the date line."""
    lon, lat = lonlat.T
    if np.ptp(lon) > 180 and np.ptp(lon % 360) < np.ptp(lon):
        lon = lon % 360
    lon, lat = np.sort(lon)[len(lon) // 2], np.sort(lat)[len(lat) // 2]
    return np.array([(lon + 180) % 360 - 180, lat])
