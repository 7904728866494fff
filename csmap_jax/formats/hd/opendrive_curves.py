"""OpenDRIVE's curves: piecewise cubics, and the reference line of a road."""

import math
from collections.abc import Iterable
from contextlib import suppress
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import Polynomial

from csmap_jax.formats import limits
from csmap_jax.formats.hd.layers import metres
from csmap_jax.formats.parsing import values

Stations = Float[np.ndarray, "n"]  # OpenDRIVE's s: metres along a road's reference line
_INTEGRATION_STEP = 0.05  # metres, for the curves that have no closed form in s


def number(element: Element, name: str, default: float | None = None) -> float:
    """A finite attribute, which must be present unless it has a default."""
    text = element.get(name)
    with suppress(TypeError, ValueError):  # A town has a million numbers, nearly all of them plain.
        if math.isfinite(plain := float(text)):  # type: ignore[arg-type]
            return plain
    if text is None and default is None:
        raise ValueError(f"<{element.tag}> has no {name}")
    return values.number(default if text is None else text, f"the {name} of <{element.tag}>")


def in_force(starts: Iterable[float], stations: Stations) -> np.ndarray:
    """The index of the last record that starts at or before each station, or -1 if none does."""
    return np.searchsorted(list(starts), stations, "right") - 1


def cubics(records: Iterable[Element], start: str, stations: Stations) -> Stations:
    """Evaluates records of a + b ds + c ds^2 + d ds^3, with ds measured from their attribute `start`."""
    rows = [(number(record, start), *(number(record, name, 0.0) for name in "abcd")) for record in records]
    table = np.array([*sorted(rows, key=lambda row: row[0]), (0.0,) * 5])  # Zero before the first record.
    origin, a, b, c, d = table[in_force(table[:-1, 0], stations + 1e-9)].T
    ds = stations - origin
    return a + ds * (b + ds * (c + ds * d))


def reference_line(road: Element, stations: Stations) -> tuple[Complex[np.ndarray, "n"], Stations]:
    """The position (x + iy) and heading of a road's reference line at each station."""
    pieces = [piece for piece in road.iterfind("planView/geometry") if number(piece, "length") > 0]
    if not pieces:
        raise ValueError("it has no <geometry> with a length")
    pieces.sort(key=lambda piece: number(piece, "s"))
    piece_of = np.maximum(in_force((number(piece, "s") for piece in pieces), stations), 0)
    positions, headings = np.empty(len(stations), complex), np.empty(len(stations))
    for index in np.unique(piece_of):
        piece, chosen = pieces[index], piece_of == index
        local, turn = _local_curve(piece, stations[chosen] - number(piece, "s"))
        start, heading = complex(*(metres(number(piece, axis)) for axis in "xy")), number(piece, "hdg")
        positions[chosen], headings[chosen] = start + local * np.exp(1j * heading), heading + turn
    return positions, headings


def _local_curve(piece: Element, along: Stations) -> tuple[Complex[np.ndarray, "n"], Stations]:
    """Positions and headings in the frame of the piece's start."""
    length = number(piece, "length")
    kinds = ("line", "arc", "spiral", "poly3", "paramPoly3")
    shape = next((child for child in piece if child.tag in kinds), None)
    if shape is None:
        raise ValueError(f"a <geometry> holds none of {', '.join(kinds)}")
    if shape.tag in ("line", "arc"):
        turn = along * (number(shape, "curvature") if shape.tag == "arc" else 0.0)
        return along * np.sinc(turn / (2 * np.pi)) * np.exp(0.5j * turn), turn

    fine = np.linspace(0, length, int(min(length / _INTEGRATION_STEP, 1e5)) + 20)
    if shape.tag == "spiral":
        first, last = number(shape, "curvStart"), number(shape, "curvEnd")
        heading = Polynomial([0, first, (last - first) / (2 * length)])
        steps = np.diff(fine) * np.exp(1j * heading((fine[1:] + fine[:-1]) / 2))
        return np.interp(along, fine, np.r_[0, np.cumsum(steps)]), heading(along)

    if shape.tag == "poly3":
        curve = Polynomial([0, 1]) + 1j * Polynomial([number(shape, name) for name in "abcd"])
    else:
        curve = Polynomial([complex(number(shape, f"{name}U"), number(shape, f"{name}V")) for name in "abcd"])
        fine = fine if shape.get("pRange", "").strip() == "arcLength" else fine / length
    # A polynomial's parameter is not its arc length, so the stations are looked up in a table.
    travelled = np.r_[0, np.cumsum(np.abs(np.diff(curve(fine))))]
    stretch = travelled[-1] / length if shape.tag == "paramPoly3" else 1.0
    parameter = np.interp(along * stretch, travelled, fine)
    return curve(parameter), np.angle(curve.deriv()(parameter))


def surface(
    road: Element, stations: Stations, offsets: Float[np.ndarray, "*lines n"]
) -> Float[np.ndarray, "*lines n 3"]:
    """The points of the road at these s and t."""
    positions, headings = reference_line(road, stations)
    roll = cubics(road.iterfind("lateralProfile/superelevation"), "s", stations)
    points = positions + 1j * offsets * np.cos(roll) * np.exp(1j * headings)
    heights = cubics(road.iterfind("elevationProfile/elevation"), "s", stations) + offsets * np.sin(roll)
    if not (np.abs([points, heights]) <= limits.WORLD_METRES).all():
        raise ValueError(f"it reaches past the limit of {limits.WORLD_METRES:g} m")
    return np.stack([points.real, points.imag, heights], axis=-1)
