"""Makes a partial, noisy copy of an HD tile, like the vector map that a few drives would give.

This is the denoiser's extra condition. No real detections are involved. The rates follow what vector maps
of real drives get wrong: they miss half of what runs across the road or lies far aside, and little else.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.geometry.poses import to_local
from csmap_jax.prior.spec import TileSpec
from csmap_jax.training.tiles.cutting import OTHER_ROUTE, ROUTE, VectorTile

_SPARSE = 0.578  # share of the observed examples; the rest are driven without gaps


def random_frames(
    tile: VectorTile, rng: np.random.Generator, unobserved: float
) -> Float[np.ndarray, "frames 3"]:
    """None, by the chance `unobserved`, or else far-apart frames or driving along the tile's routes."""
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


def corrupted(
    tile: VectorTile,
    spec: TileSpec,
    poses: Float[np.ndarray, "frames 3"],
    ranges: Float[np.ndarray, "frames 4"],
    rng: np.random.Generator,
) -> VectorTile:
    """The tile's classes as those frames might report them: displaced, broken, and with false pieces."""
    tile = VectorTile(*(column[tile.layer >= 0] for column in tile))
    if not len(poses) or not len(tile.points):
        return VectorTile(*(column[:0] for column in tile))
    severity = rng.uniform(0.1, 1.5)
    tile = _with_false_pieces(tile, rng.poisson(1.2 * severity), rng)
    seen, across, aside, far = _sight(tile, poses, ranges)
    area = np.isin(tile.layer, [spec.classes.index(name) for name in spec.filled])
    outline = area | (np.array(spec.classes)[tile.layer] == "ped_crossing")
    across = across * ~outline

    along_lines = np.stack([_drift(tile, 22, rng) + 0.4 * _drift(tile, 7, rng) for _ in range(2)], axis=-1)
    shared = np.sin(tile.points @ rng.normal(0, 0.03, (2, 2)) + rng.uniform(0, 2 * np.pi, 2))
    spread = ndimage.gaussian_filter1d(0.2 + 0.25 * np.maximum(across, aside) + 0.12 * far, 2.0)
    error = severity * spread[:, None] * (along_lines * ~area[:, None] + shared)

    # A side street tends to be missed as a whole, so luck depends on the place as well as on the line.
    waves = np.sin(tile.points @ rng.normal(0, 0.1, (2, 4)) + rng.uniform(0, 2 * np.pi, 4)).sum(axis=1)
    luck = special.ndtr(0.5 * waves + 0.7 * _drift(tile, 14, rng))
    missed = severity * (0.025 + 0.33 * across + 0.22 * aside + far * (0.05 + 0.2 * across + 0.25 * outline))
    kept = seen & (luck > missed) & ~_worn_ends(tile, 2.2 * severity, rng)
    # An outline is found or missed whole, and is closed along the rim of the view. An area is not cut at all.
    found = rng.random(tile.line[-1] + 1) * np.bincount(tile.line, seen) > np.bincount(
        tile.line, seen * missed
    )
    kept = np.where(outline, found[tile.line] & (seen | area), kept)
    tile = tile._replace(points=tile.points + error)
    return _joined([_bridged(tile, kept & ~outline, seen, rng), _closed(tile, kept & outline)])


def _sight(
    tile: VectorTile, poses: Float[np.ndarray, "frames 3"], ranges: Float[np.ndarray, "frames 4"]
) -> tuple[np.ndarray, ...]:
    """Whether each point was covered and, from 0 to 1, how crosswise, sideways and far its best view was."""
    x, y = np.moveaxis(to_local(tile.points[None], poses[:, None]), -1, 0)
    xmin, xmax, ymin, ymax = ranges.T[..., None]
    covered = (x >= xmin) & (x <= xmax) & (y >= ymin) & (y <= ymax)
    frame = np.where(covered, x * x + 2 * y * y, np.inf).argmin(axis=0)
    best = frame, np.arange(len(frame))
    x, y, (xmax, ymax) = x[best], y[best], ranges[frame, 1::2].T
    step = np.diff(tile.points, axis=0, append=tile.points[-1:])
    last = np.diff(tile.line, append=-1) != 0
    step[last] = step[np.flatnonzero(last) - 1]
    across = np.sin(np.arctan2(step[:, 1], step[:, 0]) - poses[frame, 2]) ** 2
    aside, far = np.clip(2 * np.abs(y) / ymax - 0.8, 0, 1), np.clip(1.5 * np.abs(x) / xmax - 0.5, 0, 1)
    return covered.any(axis=0), across, aside, far


def _worn_ends(tile: VectorTile, mean_points: float, rng: np.random.Generator) -> Bool[np.ndarray, "n"]:
    """Lines fall short of their ends, which short ones may not survive."""
    index = np.arange(len(tile.line))
    first, after = (np.searchsorted(tile.line, tile.line, side) for side in ("left", "right"))
    worn = rng.exponential(2 * mean_points, (2, tile.line[-1] + 1)) * rng.integers(
        2, size=(2, tile.line[-1] + 1)
    )
    return (index - first < worn[0, tile.line]) | (after - 1 - index < worn[1, tile.line])


def _bridged(
    tile: VectorTile, kept: Bool[np.ndarray, "n"], seen: Bool[np.ndarray, "n"], rng: np.random.Generator
) -> VectorTile:
    """The kept points. Some short gaps are drawn over, as a kerb is over a driveway that was missed."""
    rows = np.flatnonzero(kept)
    points, unseen = tile.points[rows], np.cumsum(~seen)[rows]
    wide = np.hypot(*np.diff(points, axis=0).T) > rng.uniform(0, 14, max(len(rows) - 1, 0))
    hidden = (np.diff(unseen) > 0) & (rng.random(len(wide)) < 0.7)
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
