"""OpenDRIVE's curves: piecewise cubics, and the reference line and surface of a road."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import Polynomial

from csmap_jax.formats.hd.opendrive_terms import number, word

Stations = Float[np.ndarray, "n"]  # OpenDRIVE's s: metres along a road's reference line
Poses = tuple[Complex[np.ndarray, "n"], Stations]  # positions as x + iy, and headings
_KINDS = ("line", "arc", "spiral", "poly3", "paramPoly3")
_INTEGRATION_STEP = 0.05  # metres, for the curves that have no closed form in s


class Cubics:
    """Records of a + b ds + c ds^2 + d ds^3. Each starts at `origin` plus its attribute `start`."""

    def __init__(self, records: Iterable[Element], start: str = "s", origin: float = 0.0):
        rows = [(origin + number(x, start), *(number(x, name, 0.0) for name in "abcd")) for x in records]
        self.table = np.array([*sorted(rows, key=lambda row: row[0]), (0.0,) * 5])  # Zero before the first.
        self.starts = self.table[:-1, 0]

    def __call__(self, stations: Stations) -> Stations:
        start, a, b, c, d = self.table[self.starts.searchsorted(stations + 1e-9, "right") - 1].T
        ds = stations - start
        return a + ds * (b + ds * (c + ds * d))


class Road:
    """A `<road>`, with its numbers parsed once."""

    def __init__(self, element: Element):
        self.element, self.length = element, number(element, "length")
        self.junction = None if word(element, "junction") in ("", "-1") else word(element, "junction")
        pieces = (piece for piece in element.iterfind("planView/geometry") if number(piece, "length") > 0)
        self.pieces = sorted(pieces, key=lambda piece: number(piece, "s"))
        self.starts = np.array([number(piece, "s") for piece in self.pieces])
        paths = ("lanes/laneOffset", "elevationProfile/elevation", "lateralProfile/superelevation")
        self.lane_offset, self.height, self.roll = (Cubics(element.iterfind(path)) for path in paths)
        self.breaks = [*self.starts, *self.lane_offset.starts, *self.height.starts, *self.roll.starts]

    def reference_line(self, stations: Stations) -> Poses:
        if not self.pieces:
            raise ValueError("it has no <geometry> with a length")
        piece_of = np.maximum(self.starts.searchsorted(stations, "right") - 1, 0)
        positions, headings = np.empty(len(stations), complex), np.empty(len(stations))
        for index in np.unique(piece_of):
            piece, chosen = self.pieces[index], piece_of == index
            local, turn = _local_curve(piece, stations[chosen] - self.starts[index])
            start, heading = complex(number(piece, "x"), number(piece, "y")), number(piece, "hdg")
            positions[chosen], headings[chosen] = start + local * np.exp(1j * heading), heading + turn
        return positions, headings

    def surface(self, stations: Stations, offsets: np.ndarray | float) -> Float[np.ndarray, "*lines n 3"]:
        """The points of the road at these s and t."""
        (positions, headings), roll = self.reference_line(stations), self.roll(stations)
        points = positions + 1j * offsets * np.cos(roll) * np.exp(1j * headings)
        return np.stack([points.real, points.imag, self.height(stations) + offsets * np.sin(roll)], axis=-1)


def _local_curve(piece: Element, along: Stations) -> Poses:
    """In the frame of the piece's start."""
    length, shape = number(piece, "length"), next((child for child in piece if child.tag in _KINDS), None)
    if shape is None:
        raise ValueError(f"a <geometry> holds none of {', '.join(_KINDS)}")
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
        fine = fine if word(shape, "pRange") == "arclength" else fine / length
    # A polynomial's parameter is not its arc length, so the stations are looked up in a table.
    travelled = np.r_[0, np.cumsum(np.abs(np.diff(curve(fine))))]
    stretch = travelled[-1] / length if shape.tag == "paramPoly3" else 1.0
    parameter = np.interp(along * stretch, travelled, fine)
    return curve(parameter), np.angle(curve.deriv()(parameter))
