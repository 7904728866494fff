"""Relates a Lanelet2 map's two kinds of position: latitude and longitude, and `local_x` and `local_y`."""

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import warn
from csmap_jax.formats.georeference import for_geographic_input, utm_zone
from csmap_jax.formats.parsing.osm import OsmFile
from csmap_jax.records.georeference import Georeference, middle_of

Positions = Float[np.ndarray, "_n 2"]
_NEAR_ZERO = 0.5  # degrees
_UTM_FROM_ZERO = Georeference("+proj=tmerc +lon_0=3 +k=0.9996 +x_0=333978.5569 +datum=WGS84 +type=crs")
_SQUARE = 100_000  # metres: the side of an MGRS square
_AGREEMENT = 0.1  # metres between a node's two positions
_LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"


def node_positions(osm: OsmFile, given: Georeference | None = None) -> tuple[Positions, Georeference | None]:
    """Each node in metres, or NaN, and where those lie.

    The metres are the `given` ones, or else those that csmap wrote the file in, or else Autoware's `local_x`
    and `local_y`. A map at latitude 0 and longitude 0, such as INTERACTION's, is taken as metres that
    Lanelet2's UTM projector wrote from that origin.
    """
    placed, local = (np.isfinite(pair[:, 0]) for pair in (osm.lonlat, osm.local))
    lonlat, named = osm.lonlat[placed], osm.attributes.get("metric_crs")
    all_local = local[placed].all()
    invented = not named and ("csmap_version" in osm.attributes or (np.abs(lonlat) < _NEAR_ZERO).all())
    if all_local and (invented or not placed[local].all() or not np.ptp(lonlat, axis=0).any()):
        return osm.local, given
    if given or (not all_local and not (np.abs(lonlat) < _NEAR_ZERO).all()):
        given = for_geographic_input(lonlat, given or (Georeference.from_crs(named) if named else None))
    elif all_local and not named:
        return osm.local, _fitted(lonlat, osm.local[placed])
    else:
        given = Georeference.from_crs(named) if named else _UTM_FROM_ZERO
    xy = np.full_like(osm.lonlat, np.nan)
    xy[placed] = given.from_lonlat(lonlat)
    return xy, given


def _fitted(lonlat: Positions, local: Positions) -> Georeference | None:
    """The projection of these metres: a shifted UTM zone, as MGRS is, or any turned and scaled one."""
    lonlat, local = (points[:: 1 + len(points) // 2000] for points in (lonlat, local))
    lon, lat = middle_of(lonlat).round(4)

    def system(projection: str, x: float = 0, y: float = 0) -> Georeference:
        return Georeference(f"{projection} +x_0={x:.4f} +y_0={y:.4f} +datum=WGS84 +units=m +type=crs")

    def oblique(turn: float = 0, scale: float = 1) -> str:
        return f"+proj=omerc +lat_0={lat} +lonc={lon} +alpha=45 +gamma={45 - turn:.8f} +k={scale:.10f}"

    ours, theirs = ((xy - xy.mean(axis=0)) @ [1, 1j] for xy in (system(oblique()).from_lonlat(lonlat), local))
    factor = np.vdot(ours, theirs) / np.vdot(ours, ours)
    if abs(abs(factor) - 1) > 0.01:
        warn("its local_x and local_y disagree with its latitudes and longitudes, which were not used")
        return None
    zone = f"+proj=tmerc +lon_0={lon // 6 * 6 + 3:.0f} +k=0.9996"
    for projection in (zone, oblique(np.degrees(np.angle(factor)), abs(factor))):
        shifts = local - system(projection).from_lonlat(lonlat)
        shift = np.median(shifts, axis=0)
        for candidate in ((shift / _SQUARE).round() * _SQUARE + 0.0, shift):
            if (error := np.hypot(*(shifts - candidate).T).max()) < _AGREEMENT / 2:
                return system(projection, *candidate)
    if error > _AGREEMENT:
        warn(f"its latitudes and longitudes are up to {error:.1f} m from local_x and local_y, which count")
    return system(projection, *shift)


def placed_for_autoware(xy: Positions, georeference: Georeference | None) -> tuple[Positions, Positions, str]:
    """The nodes' longitudes and latitudes, their local positions, and the projector that relates the two."""
    if georeference is None or not len(xy):
        # Scaled at the equator, since a projection may not reach metres as large as these.
        lonlat = xy / np.array([111_319.49, 110_574.28])
        return lonlat - (lonlat.mean(axis=0).round() if len(xy) else 0), xy, "projector_type: Local\n"
    lonlat = georeference.to_lonlat(xy)
    lon, lat = middle_of(lonlat)
    if georeference.origin is None and georeference.crs.startswith(("+proj=tmerc", "+proj=omerc")):
        square = _mgrs_square(lonlat, xy)
        kind = f"MGRS\nvertical_datum: WGS84\nmgrs_grid: {square}" if square else "Local"
        return lonlat, xy, f"projector_type: {kind}\n"
    # Autoware computes in float32, which is too coarse for whole UTM coordinates.
    lat, lon = georeference.origin or (round(lat, 2), round(lon, 2))
    projector = (
        "projector_type: TransverseMercator\nvertical_datum: WGS84\nscale_factor: 1.0\n"
        f"map_origin:\n  latitude: {lat:.10f}\n  longitude: {lon:.10f}\n  altitude: 0.0\n"
    )
    return lonlat, Georeference.from_origin(lat, lon).from_lonlat(lonlat), projector


def _mgrs_square(lonlat: Positions, xy: Positions) -> str | None:
    """The name of the square, such as 54SVE, if the metres count from its corner."""
    crs, latitude = utm_zone(lonlat), lonlat[0, 1]
    corners = Georeference(crs).from_lonlat(lonlat) - xy
    squares = (corners[0] / _SQUARE).round().astype(int)
    if np.abs(corners - squares * _SQUARE).max() > _AGREEMENT or (xy // _SQUARE).any() or abs(latitude) >= 80:
        return None
    zone = int(crs[-2:])
    column, row = ((zone - 1) % 3 * 8 + squares[0] - 1) % 24, (squares[1] + 5 * (zone % 2 == 0)) % 20
    return f"{zone:02d}{_LETTERS[int(latitude // 8) + 12]}{_LETTERS[column]}{_LETTERS[row]}"
