"""Ties the metres that csmap works in to WGS84 longitude and latitude."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj
from jaxtyping import Bool, Float, Real

from csmap_jax.errors import CsmapError, warn

Origin = str | Sequence[float] | None  # "LAT,LON" or (lat, lon)

WGS84 = "EPSG:4326"
_SCALE_TOLERANCE = 0.01
_GEOD = pyproj.Geod(ellps="WGS84")
_REACH_METRES = 500_000.0  # Up to here, transverse Mercator keeps lengths within 0.3%.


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
        try:
            crs = pyproj.CRS.from_user_input(text)
            if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
                raise CsmapError(f"CRS {text} is not a projection in metres, as a UTM zone is (EPSG:32632)")
            _transformer(crs.srs, WGS84)
        except (pyproj.exceptions.ProjError, ValueError) as error:
            raise CsmapError(f"unknown CRS {text!r}: give a code such as EPSG:32632") from error
        return cls(crs.srs)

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
        lon, lat = _middle(lonlat)
        ends = np.array([_GEOD.fwd(lon, lat, azimuth, 1.0)[:2] for azimuth in (0, 90)])
        scales = np.hypot(*(self.from_lonlat(ends) - self.from_lonlat(np.array([lon, lat]))).T)
        return float(scales[np.abs(scales - 1).argmax()])

    def is_true_to_scale(self, lonlat: Float[np.ndarray, "n 2"]) -> bool:
        return abs(self.scale(lonlat) - 1) < _SCALE_TOLERANCE


@dataclass(frozen=True)
class Place:
    """The georeference of a run or a state, which every later batch of input must share."""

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


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def reproject(
    points: Real[np.ndarray, "*batch 2"], source: str, target: str
) -> Float[np.ndarray, "*batch 2"]:
    """Points from one coordinate system to another, with the easting or longitude first in both."""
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
    centre = np.broadcast_to(_middle(lonlat[fixed]), lonlat.shape)
    near = np.array(_GEOD.inv(*centre.T.tolist(), *lonlat.T.tolist())[2]) <= _REACH_METRES
    if near[fixed].mean() < 0.8:
        raise CsmapError(
            f"positions lie more than {_REACH_METRES / 1000:g} km apart, too far for one map: "
            "give one region at a time, or choose with --city"
        )
    return fixed & near


def _middle(lonlat: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "2"]:
    """The median longitude and latitude, also for positions on both sides of the date line."""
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
    if not chosen.is_true_to_scale(lonlat):
        warn(
            f"--origin or --crs has a scale of {chosen.scale(lonlat):.2f} at the input, near "
            f"{lat:.3f},{lon:.3f}, so it does not keep ground metres: try --crs {_utm_zone(lonlat)}"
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
    zone = _utm_zone(lonlat)
    warn(
        f"{given.crs} has a scale of {given.scale(lonlat):.2f} at the input, so its units are not ground "
        f"metres. Positions were converted to {zone}, and results in metres are in that system"
    )
    return Georeference(zone, input_crs=given.crs)


def _utm_zone(lonlat: Float[np.ndarray, "n 2"]) -> str:
    lon, lat = _middle(lonlat)
    return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) // 6)}"
