"""Makes a partial, noisy copy of an HD tile, like the vector map that a few drives would give.

This is the denoiser's observation condition. No real detections are involved. Copies range from exact to
bad. Their errors follow those of real vector maps. These are smooth, and usually 0.25 m off, but a tenth of
their length and a third of their crossings are over 1 m off. They round corners, and miss about half of the
lines that run across the road or lie far to the side.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from csmap_jax.config.prior import TileSpec
from csmap_jax.training.tiles.chance import Chance
from csmap_jax.training.tiles.curves import Curves, following, previous, turned
from csmap_jax.training.tiles.frames import Frames

_EXACT = 0.1  # share of the copies that have no error
_ROUNDING = 2.0  # metres over which a copy of severity 1 rounds its corners
_TAIL = 0.8  # standard deviation of the logarithm of a line's error scale
_FALSE_PIECES, _PIECE_POINTS = 6, 32  # at most
_UNSEEN = 1e6  # square metres, beyond any detector's range
_DRAWS = 256  # for the lines of a tile, which share them if there are more


def random_severity(chance: Chance) -> Float[Array, ""]:
    """The scale of all errors: 0 is exact, and about 1 is a real detector."""
    return chance.either(_EXACT, 0.0, chance.uniform(0.2, 1.6))


def corrupted(
    tile: Curves, spec: TileSpec, frames: Frames, severity: Array | float, chance: Chance
) -> Curves:
    """The tile's classes as those frames might report them: displaced, broken, and with false pieces."""
    kinds = np.array(spec.schema.kinds)
    tile = _with_false_pieces(tile, jnp.asarray(kinds == "line"), severity, chance)
    area, ring = (jnp.asarray(which)[tile.layer] for which in (kinds == "area", kinds != "line"))
    index, line, (first, last) = jnp.arange(len(ring)), jnp.cumsum(~tile.joined), tile.ends()
    seen, across, aside, far = _sight(tile, frames)
    seen, across = seen & (tile.layer >= 0) & (frames.outlines | ~ring), across * ~ring

    def drift(span: float) -> Array:
        """Smooth noise of about unit variance that persists for `span` points, independent between lines."""
        knot, share = jnp.divmod(index / span + 2 * line + chance.uniform(), 1.0)
        knots = 1.15 * chance.normal(_DRAWS)
        left, right = (knots[(knot.astype(int) + step) % _DRAWS] for step in (0, 1))
        return left + (right - left) * share * share * (3 - 2 * share)

    def waves(scale: float, count: int) -> Array:
        (x, y), (kx, ky) = tile.points.T[..., None], scale * chance.normal(2, 1, count)
        return jnp.sin(x * kx + y * ky + chance.uniform(0, 2 * np.pi, (1, count)))

    def by_line(draws: Array) -> Array:
        return draws[line % _DRAWS]

    def line_total(values: Array) -> Array:
        sums = values.cumsum()
        return sums[last] - sums[first] + values[first]

    room = jnp.minimum(index - first, last - index)
    along_lines = jnp.stack([drift(32) for _ in range(2)], axis=-1) * ~area[:, None]
    spread = jnp.where(ring & ~area, 0.55, 0.2 + 0.25 * jnp.maximum(across, aside)) * (1 + 0.5 * far)
    spread = _smoothed(spread[:, None], room, 4.0)
    heavy_tail = jnp.exp(_TAIL * jnp.clip(drift(80), -2, 2))[:, None]
    rounded = _smoothed(tile.points, room * ~ring, _ROUNDING * severity * chance.uniform(0.3, 1.5))
    points = rounded + severity * spread * (heavy_tail * along_lines + waves(0.03, 2))
    # A ring's two ends are one point, so they share one error.
    closes = ring & (index == last) & (tile.points == tile.points[first]).all(1)
    points = points[jnp.where(closes, first, index)]

    # A side street tends to be missed as a whole, so misses are correlated by place as well as by line.
    luck = jax.scipy.special.ndtr(0.5 * waves(0.1, 4).sum(axis=1) + 0.7 * drift(14))
    missed = severity * (0.015 + 0.33 * across + 0.22 * aside + far * (0.05 + 0.2 * across + 0.25 * ring))
    worn = 4.4 * severity * jnp.maximum(-jnp.log(chance.uniform(1e-6, 2, (2, _DRAWS))), 0)
    kept = seen & (luck > missed) & (index - first >= by_line(worn[0])) & (last - index >= by_line(worn[1]))
    # A ring is found or missed whole, and is closed along the rim of the view. An area is cut once drawn.
    seen_points = line_total(seen.astype(int))
    found = (seen_points > 0) & (
        by_line(chance.uniform(shape=(_DRAWS,))) * seen_points > line_total(seen * missed)
    )
    kept = jnp.where(ring, found & (seen | area), kept)
    return _bridged(tile._replace(points=points), kept, seen, ring, severity > 0, chance)


def _sight(tile: Curves, frames: Frames) -> tuple[Array, Array, Array, Array]:
    """Whether each point was covered and, from 0 to 1, how crosswise, sideways and far its best view was."""
    local, covered = frames.sight(tile.points)
    count, cost = len(covered), jnp.where(covered, local[..., 0] ** 2 + 2 * local[..., 1] ** 2, _UNSEEN)
    # On a CPU, argmin takes ten times as long as the minimum of integers that end in the frame's number.
    cost, best = jnp.divmod((cost.astype(int) * count + np.arange(count)[:, None]).min(axis=0), count)
    pose = frames.poses[best]
    x, y = jnp.abs(turned(tile.points - pose[:, :2], -pose[:, 2])).T
    step = tile.points - jnp.roll(tile.points, 1, 0)
    step = jnp.where(tile.joined[:, None], step, jnp.roll(step, -1, 0))
    across = jnp.sin(jnp.arctan2(step[:, 1], step[:, 0]) - pose[:, 2]) ** 2
    aside = jnp.clip(2 * y / frames.range[3] - 0.8, 0, 1)
    far = jnp.clip(1.5 * x / frames.range[1] - 0.5, 0, 1)
    return cost < _UNSEEN, across, aside, far


def _smoothed(values: Float[Array, "n k"], room: Array, sigma: Array | float) -> Float[Array, "n k"]:
    """Under a Gaussian of `sigma` points, whose window narrows to the `room` that is left on the line."""
    padded, reach = jnp.pad(values, ((8, 8), (0, 0))), jnp.minimum(room, 2 * sigma)[:, None]
    profile = jnp.exp(-0.5 * (np.arange(9) / jnp.maximum(sigma, 1e-6)) ** 2)
    total, weights = values, jnp.ones((len(values), 1))
    for offset in range(1, 9):
        weight = profile[offset] * (offset <= reach)
        total += weight * (padded[8 - offset :][: len(values)] + padded[8 + offset :][: len(values)])
        weights += 2 * weight
    return total / weights


def _bridged(
    tile: Curves,
    kept: Bool[Array, "n"],
    seen: Bool[Array, "n"],
    ring: Bool[Array, "n"],
    noisy: Array | bool,
    chance: Chance,
) -> Curves:
    """The kept points. Chords close a ring's gaps and some of a line's, as a kerb drawn across a driveway."""
    index, (first, last) = jnp.arange(len(kept)), tile.ends()
    before, after = previous(kept), following(kept)
    wraps_back, wraps_on, size = before < first, after > last, last - first + 1
    behind = jnp.where(wraps_back, index - before[last] + size, index - before)
    ahead = jnp.where(wraps_on, after[first] + size - index, after - index)
    start = tile.points[jnp.where(wraps_back, before[last], before)]
    chord = tile.points[jnp.where(wraps_on, after[first], after)] - start
    unseen = jnp.cumsum(~seen)
    wide = jnp.linalg.norm(chord, axis=-1) > chance.uniform(0, 14, (_DRAWS,))[before % _DRAWS]
    hidden = (unseen[after] > unseen[before]) & chance.happens(1 - 0.3 * noisy, _DRAWS)[before % _DRAWS]
    bridged = jnp.where(ring, ~(wraps_back & wraps_on), ~(wraps_back | wraps_on | wide | hidden))
    points = start + chord * (behind / jnp.maximum(behind + ahead, 1))[:, None]
    return tile._replace(points=points).only(kept | bridged)


def _with_false_pieces(
    tile: Curves, is_line: Bool[Array, "classes"], severity: Array | float, chance: Chance
) -> Curves:
    """Adds displaced copies of pieces of lines, sometimes in another line's class."""
    shape, rank = (_FALSE_PIECES, 1), np.arange(_PIECE_POINTS)[None]
    start, other = (chance.uniform(0, (tile.layer >= 0).sum(), shape).astype(int) for _ in range(2))
    size = jnp.minimum(chance.uniform(5, _PIECE_POINTS, shape), tile.ends()[1][start] - start + 1)
    layer = tile.layer[jnp.where(chance.happens(0.7, *shape), start, other)]
    used = (
        chance.happens(3.0 * severity / _FALSE_PIECES, *shape) & is_line[layer] & (layer >= 0) & (rank < size)
    )
    shift = np.array([[[2.0, 3.0]]], np.float32) * chance.normal(*shape, 2)
    points = tile.points[start + rank] + shift + 0.7 * (rank / size)[..., None] * chance.normal(*shape, 2)
    pieces = points.reshape(-1, 2), jnp.where(used, layer, -1).ravel(), (used & (rank > 0)).ravel()
    return Curves(*(jnp.concatenate(pair) for pair in zip(tile, pieces, strict=True)))
