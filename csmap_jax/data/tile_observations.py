"""Makes a partial, noisy copy of an HD tile, like the vector map that a few drives would give.

This is the denoiser's extra condition. No real detections are involved.
"""

import numpy as np
from jaxtyping import Float

from csmap_jax.data.tile_cutting import OTHER_ROUTE, ROUTE, VectorTile
from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.prior.spec import TileSpec
from csmap_jax.prior.view import viewing_distance

_UNOBSERVED, _SPARSE = 0.1, 0.55  # shares of the examples; the rest are driven without gaps


def random_frames(tile: VectorTile, rng: np.random.Generator) -> Float[np.ndarray, "frames 3"]:
    """No frames, far-apart frames, or stretches of driving, along the tile's routes."""
    kind, poses = rng.random(), [np.zeros((0, 3))]
    if kind < _UNOBSERVED:
        return poses[0]
    sparse = kind < _UNOBSERVED + _SPARSE
    for layer in (ROUTE, OTHER_ROUTE)[: 1 + (rng.random() < (0.1 if sparse else 0.4))]:
        route = tile.points[tile.layer == layer]
        total = length(route)
        if sparse:
            # Submaps are centred on gaps as often as not.
            gap = rng.uniform(70, 95) if rng.random() < 0.8 else rng.uniform(95, 130)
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


def observe(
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
    severity = rng.uniform(0, 1.3)
    tile = _with_false_pieces(tile, rng.poisson(1.2 * severity), rng)
    distance = viewing_distance(tile.points, poses, ranges)
    far = np.minimum(distance, 40.0) / 30
    area = np.isin(tile.layer, [spec.classes.index(name) for name in spec.filled])
    along_lines = np.stack([_drift(tile, 22, rng) + 0.4 * _drift(tile, 7, rng) for _ in range(2)], axis=-1)
    shared = np.sin(tile.points @ rng.normal(0, 0.03, (2, 2)) + rng.uniform(0, 2 * np.pi, 2))
    error = severity * (0.17 + 0.16 * far)[:, None] * (along_lines * ~area[:, None] + shared)
    # Short features such as driveways and crossings are missed most, and more so far away.
    lost_piece = _drift(tile, 14, rng) > 3.0 - severity * (0.9 + 0.7 * far)
    lost_line = rng.random(tile.line[-1] + 1)[tile.line] < severity * 0.12 * far
    kept = (distance < np.inf) & ~lost_piece & ~lost_line
    # An area cannot be cut point by point, so it is kept whole if any of it was seen.
    kept |= area & np.isin(tile.line, tile.line[kept])
    pieces = tile.line + np.cumsum(~kept)
    return VectorTile((tile.points + error)[kept], pieces[kept], tile.layer[kept])


def _drift(tile: VectorTile, span: int, rng: np.random.Generator) -> Float[np.ndarray, "n"]:
    """Smooth noise of about unit variance that persists for `span` points, independent between lines."""
    place = np.arange(len(tile.line)) / span + 2 * tile.line + rng.random()
    knots, index, share = rng.normal(0, 1.15, int(place[-1]) + 2), place.astype(int), place % 1
    return knots[index] + (knots[index + 1] - knots[index]) * share * share * (3 - 2 * share)


def _with_false_pieces(tile: VectorTile, count: int, rng: np.random.Generator) -> VectorTile:
    """Adds displaced copies of true pieces, sometimes in another line's class."""
    parts = [tile]
    for extra, start in enumerate(rng.integers(len(tile.line), size=count)):
        piece = start + np.flatnonzero(tile.line[start : start + rng.integers(5, 25)] == tile.line[start])
        layer = tile.layer[start if rng.random() < 0.7 else rng.integers(len(tile.line))]
        shift = rng.normal(0, [2.0, 3.0]) + np.linspace(0, 1, len(piece))[:, None] * rng.normal(0, 0.7, 2)
        same = np.ones(len(piece), int)
        parts.append(VectorTile(tile.points[piece] + shift, same * (tile.line[-1] + 1 + extra), same * layer))
    return VectorTile(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
