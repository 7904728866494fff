"""Makes a partial, noisy copy of an HD tile, like the vector map that a few drives would give.

This is the denoiser's observation condition. No real detections are involved. Copies range from exact to
bad. Their errors follow those of real vector maps, which round corners, and miss about half of the lines
that run across the road or lie far to the side.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

from csmap_jax.config.prior import TileSpec
from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.geometry.poses import to_local
from csmap_jax.geometry.view import View
from csmap_jax.records import CLASSES, DEFAULT_RANGE
from csmap_jax.training.tiles.cutting import OTHER_ROUTE, ROUTE, VectorTile

_SPARSE = 0.578  # share of the observed examples; the rest are driven without gaps
_EXACT = 0.15  # share of the copies that have no error
_FORWARD = 0.15  # share of the fleets that have one forward camera
_ROUNDING = 2.0  # metres over which a copy of severity 1 rounds its corners


def random_frames(
    tile: VectorTile, rng: np.random.Generator, unobserved: float
) -> Float[np.ndarray, "frames 3"]:
    """Poses along the tile's routes: far apart, or a few metres apart. Empty, with chance `unobserved`."""
    kind, poses = rng.random(), [np.zeros((0, 3))]
    if kind < unobserved:
        return poses[0]
    sparse = kind < unobserved + (1 - unobserved) * _SPARSE
    for layer in (ROUTE, OTHER_ROUTE)[: 1 + (rng.random() < (0.1 if sparse else 0.4))]:
        route = tile.points[tile.layer == layer]
        total = length(route)
        if sparse:
            # Submaps are centred on gaps as often as not.
            gap = rng.uniform(72, 95) if rng.random() < 0.7 else rng.uniform(95, 150)
            phase = rng.normal(gap / 2, 8) if rng.random() < 0.6 else rng.uniform(0, gap)
            along = total / 2 + phase + gap * np.arange(-2, 2)
        else:
            along = np.arange(rng.uniform(0, 8), total, 8.0)
            if rng.random() < 0.6:
                along = along[along < rng.uniform(0.35, 0.7) * total]
        along = along[(along >= 0) & (along <= total)]
        heading = interpolate(route, along + 1.5) - interpolate(route, along - 1.5)
        yaw = np.arctan2(heading[:, 1], heading[:, 0]) + rng.normal(0, 0.015, len(along))
        poses.append(np.c_[interpolate(route, along) + rng.normal(0, 0.25, 2), yaw])
    return np.concatenate(poses)


def random_views(frames: int, rng: np.random.Generator) -> View:
    """One detector's view for each frame. Most see all round, over the usual range."""
    scale = 1.0 if rng.random() < 0.85 else rng.uniform(0.6, 1.7)
    ranges = np.tile(np.array(DEFAULT_RANGE) * scale, (frames, 1))
    if rng.random() >= _FORWARD:
        return View.of_ranges(ranges)
    ranges[:, 1] *= rng.choice([1.0, rng.uniform(1, 3)])
    wedge = View.wedge(ranges, rng.uniform(50, 120), rng.uniform(0, 5))
    reported = (np.array(CLASSES) != "ped_crossing") | (rng.random() < 0.7)
    return View(wedge.ranges, wedge.cuts, wedge.classes & reported)


def corrupted(
    tile: VectorTile,
    spec: TileSpec,
    poses: Float[np.ndarray, "frames 3"],
    views: View,
    rng: np.random.Generator,
    severity: float | None = None,
) -> VectorTile:
    """The tile's classes as those frames might report them: displaced, broken, and with false pieces.

    `severity` scales all errors: 0 is exact, and about 0.8 is a real detector. By default it is random.
    """
    blind = [name for index, name in enumerate(CLASSES) if not views.classes[:, index].any()]
    layers = [index for index, name in enumerate(spec.classes) if name not in blind]
    tile = VectorTile(*(column[np.isin(tile.layer, layers)] for column in tile))
    if not len(poses) or not len(tile.points):
        return VectorTile(*(column[:0] for column in tile))
    if severity is None:
        severity = rng.uniform(0, 1.4) * (rng.random() >= _EXACT)
    tile = _with_false_pieces(tile, rng.poisson(1.2 * severity), rng)
    seen, across, aside, far = _sight(tile, poses, views)
    area = np.isin(tile.layer, [spec.classes.index(name) for name in spec.filled])
    outline = area | (np.array(spec.classes)[tile.layer] == "ped_crossing")
    across = across * ~outline

    along_lines = np.stack([_drift(tile, 26, rng) + 0.25 * _drift(tile, 9, rng) for _ in range(2)], axis=-1)
    shared = np.sin(tile.points @ rng.normal(0, 0.03, (2, 2)) + rng.uniform(0, 2 * np.pi, 2))
    spread = ndimage.gaussian_filter1d(0.2 + 0.25 * np.maximum(across, aside) + 0.12 * far, 2.0)
    error = severity * spread[:, None] * (along_lines * ~area[:, None] + shared)
    error += (_smoothed(tile, _ROUNDING * severity * rng.uniform(0.3, 1.5)) - tile.points) * ~outline[:, None]

    # A side street tends to be missed as a whole, so misses are correlated by place as well as by line.
    waves = np.sin(tile.points @ rng.normal(0, 0.1, (2, 4)) + rng.uniform(0, 2 * np.pi, 4)).sum(axis=1)
    luck = special.ndtr(0.5 * waves + 0.7 * _drift(tile, 14, rng))
    missed = severity * (0.015 + 0.33 * across + 0.22 * aside + far * (0.05 + 0.2 * across + 0.25 * outline))
    kept = seen & (luck > missed) & ~_worn_ends(tile, 2.2 * severity, rng)
    # An outline is found or missed whole, and is closed along the rim of the view. An area is not cut at all.
    found = rng.random(tile.line[-1] + 1) * np.bincount(tile.line, seen) > np.bincount(
        tile.line, seen * missed
    )
    kept = np.where(outline, found[tile.line] & (seen | area), kept)
    tile = tile._replace(points=tile.points + error)
    return _joined([_bridged(tile, kept & ~outline, seen, not severity, rng), _closed(tile, kept & outline)])


def _sight(tile: VectorTile, poses: Float[np.ndarray, "frames 3"], views: View) -> tuple[np.ndarray, ...]:
    """Whether each point was covered and, from 0 to 1, how crosswise, sideways and far its best view was."""
    local = to_local(tile.points[None], poses[:, None])
    x, y, covered = local[..., 0], local[..., 1], views.depth(local) >= 0
    frame = np.where(covered, x * x + 2 * y * y, np.inf).argmin(axis=0)
    best = frame, np.arange(len(frame))
    x, y, (xmax, ymax) = x[best], y[best], views.ranges[frame, 1::2].T
    step = np.diff(tile.points, axis=0, append=tile.points[-1:])
    last = np.diff(tile.line, append=-1) != 0
    step[last] = step[np.flatnonzero(last) - 1]
    across = np.sin(np.arctan2(step[:, 1], step[:, 0]) - poses[frame, 2]) ** 2
    aside, far = np.clip(2 * np.abs(y) / ymax - 0.8, 0, 1), np.clip(1.5 * np.abs(x) / xmax - 0.5, 0, 1)
    return covered.sum(axis=0) > 0, across, aside, far


def _smoothed(tile: VectorTile, sigma: float) -> Float[np.ndarray, "n 2"]:
    """Each line under a Gaussian of `sigma` points. The window narrows at its ends, which stay in place."""
    index, offsets = np.arange(len(tile.line)), np.arange(-int(2 * sigma), int(2 * sigma) + 1)
    first, after = (np.searchsorted(tile.line, tile.line, side) for side in ("left", "right"))
    room = np.minimum(index - first, after - 1 - index)[:, None]
    weights = np.exp(-0.5 * (offsets / max(sigma, 1e-6)) ** 2) * (np.abs(offsets) <= room)
    neighbours = tile.points[np.clip(index[:, None] + offsets, 0, len(index) - 1)]
    return (weights[:, None] @ neighbours)[:, 0] / weights.sum(axis=1, keepdims=True)


def _worn_ends(tile: VectorTile, mean_points: float, rng: np.random.Generator) -> Bool[np.ndarray, "n"]:
    """The points that lines lose at their ends. A short line may lose all."""
    index = np.arange(len(tile.line))
    first, after = (np.searchsorted(tile.line, tile.line, side) for side in ("left", "right"))
    worn = rng.exponential(2 * mean_points, (2, tile.line[-1] + 1)) * rng.integers(
        2, size=(2, tile.line[-1] + 1)
    )
    return (index - first < worn[0, tile.line]) | (after - 1 - index < worn[1, tile.line])


def _bridged(
    tile: VectorTile,
    kept: Bool[np.ndarray, "n"],
    seen: Bool[np.ndarray, "n"],
    exact: bool,
    rng: np.random.Generator,
) -> VectorTile:
    """The kept points. Some short gaps are bridged, as when a detector draws a kerb across a driveway."""
    rows = np.flatnonzero(kept)
    points, unseen = tile.points[rows], np.cumsum(~seen)[rows]
    wide = np.hypot(*np.diff(points, axis=0).T) > rng.uniform(0, 14, max(len(rows) - 1, 0))
    hidden = (np.diff(unseen) > 0) & (rng.random(len(wide)) < 0.7 + exact)
    broken = (np.diff(rows) > 1) & (wide | hidden)
    return VectorTile(
        points, tile.line[rows] + np.cumsum(np.r_[False, broken])[: len(rows)], tile.layer[rows]
    )


def _closed(tile: VectorTile, kept: Bool[np.ndarray, "n"]) -> VectorTile:
    rows = np.flatnonzero(kept)
    rows = np.r_[rows, rows[np.unique(tile.line[rows], return_index=True)[1]]]
    rows = rows[np.argsort(tile.line[rows], kind="stable")]
    return VectorTile(*(column[rows] for column in tile))


def _joined(parts: list[VectorTile]) -> VectorTile:
    """One tile of them all, with their lines numbered apart."""
    firsts = np.cumsum([0] + [part.line.max(initial=-1) + 1 for part in parts])
    numbered = [part._replace(line=part.line + first) for part, first in zip(parts, firsts, strict=False)]
    return VectorTile(*(np.concatenate(columns) for columns in zip(*numbered, strict=True)))


def _drift(tile: VectorTile, span: int, rng: np.random.Generator) -> Float[np.ndarray, "n"]:
    """Smooth noise of about unit variance that persists for `span` points, independent between lines."""
    place = np.arange(len(tile.line)) / span + 2 * tile.line + rng.random()
    knots, index, share = rng.normal(0, 1.15, int(place[-1]) + 2), place.astype(int), place % 1
    return knots[index] + (knots[index + 1] - knots[index]) * share * share * (3 - 2 * share)


def _with_false_pieces(tile: VectorTile, count: int, rng: np.random.Generator) -> VectorTile:
    """Adds displaced copies of true pieces, sometimes in another line's class."""
    parts = [tile]
    for start in rng.integers(len(tile.line), size=count):
        piece = start + np.flatnonzero(tile.line[start : start + rng.integers(5, 25)] == tile.line[start])
        layer = tile.layer[start if rng.random() < 0.7 else rng.integers(len(tile.line))]
        shift = rng.normal(0, [2.0, 3.0]) + np.linspace(0, 1, len(piece))[:, None] * rng.normal(0, 0.7, 2)
        same = np.ones(len(piece), int)
        parts.append(VectorTile(tile.points[piece] + shift, same * 0, same * layer))
    return _joined(parts)
