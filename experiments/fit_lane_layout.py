"""Fits the weights of the cross-section model to surveyed lanes, and writes `layout.json`.

    python -m experiments.fit_lane_layout NUSCENES_AREA AV2_FORECASTING_DIR csmap_jax/lane_graph/layout.json

The area holds `drives/`, `tracks.csv` and the survey's `lanes.geojson`. Traffic keeps right in both sets.
"""

import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import shapely
from scipy.spatial import KDTree

import csmap_jax
from csmap_jax.config.lanes import LaneSettings
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.formats.tracks.reader import read_tracks
from csmap_jax.geometry.polyline import resample, tangents
from csmap_jax.lane_graph import layout
from csmap_jax.lane_graph.evidence import gather_samples, moving_traffic
from csmap_jax.lane_graph.sections import BIN, CHANNELS, OFFSETS, place_sections, profiles
from csmap_jax.records import Track, VectorMap

STEPS, BATCH = 500, 96
HIT = 0.625  # Metres. A lane's middle counts as found within this of a bin.
TRUSTED = 8.0  # Metres from a section's middle within which it is scored.


class Scene(NamedTuple):
    lines: VectorMap
    tracks: Sequence[Track]
    centerlines: Sequence[np.ndarray]
    known: shapely.Geometry


def labelled_sections(scene: Scene) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The profiles, whether a true lane runs forward or backward through each bin, and where it is known."""
    samples = gather_samples(scene.lines, moving_traffic(scene.tracks, LaneSettings()), scene.tracks)
    seeds = place_sections(samples)
    seeds = seeds.take(np.random.default_rng(0).permutation(len(seeds.xy))[:4000])
    places = seeds.xy[:, None] + OFFSETS[:, None] * (seeds.headings[:, ::-1] * [-1, 1])[:, None]
    curves = [resample(curve, 0.25) for curve in scene.centerlines]
    metres_per_radian = 1.5
    tree = KDTree(np.concatenate([np.hstack([c, metres_per_radian * tangents(c)]) for c in curves]))
    headings = metres_per_radian * np.broadcast_to(seeds.headings[:, None], places.shape)
    poses = np.stack([np.concatenate([places, sign * headings], -1) for sign in (1, -1)], axis=2)
    labels = np.isfinite(tree.query(poses, distance_upper_bound=HIT)[0])
    shapely.prepare(scene.known)
    known = shapely.contains_xy(scene.known, places[..., 0], places[..., 1]) & (np.abs(OFFSETS) < TRUSTED)
    return profiles(seeds, samples), labels, known


def first_weights() -> layout.Weights:
    """A plausible start, which also tells the unlabelled states apart."""

    def row(constant: float = 0.0, **named: float) -> list[float]:
        return [*(named.get(name, 0.0) for name in CHANNELS), constant]

    moving = {"forward": -1.0, "backward": -1.0}
    gaps = [row(0.3, divider=-2, **moving), row(-0.3, parked=1, **moving), row(0, **moving)]
    lane = [row(divider=-2, boundary=-4, boundary_oblique=-2, backward=-1), row(forward=3, parked=-1)]
    kerb, paint = {"boundary": 3.0, "boundary_far": 1.0}, {"divider": 3.0, "divider_far": 1.0}
    borders = [row(-4, **kerb), row(-3, **kerb), row(-4, **kerb), row(-2, **paint), row(-3, **paint)]
    borders += [row(-3, **kerb), row(-2, **paint), row(-1, **paint), row(-6, **paint)]
    widths = -(((layout.WIDTHS * BIN - 3.5) / 1.0) ** 2) / 2 - 1
    return layout.Weights(*(jnp.array(part, jnp.float32) for part in (gaps, lane, borders, widths)))


def fit(groups: Sequence[Sequence[Scene]]) -> layout.Weights:
    """Minimises the cross-entropy of the lanes' marginals. Each group of scenes counts the same."""
    sets = [[np.concatenate(c) for c in zip(*map(labelled_sections, g), strict=True)] for g in groups]
    start, window = first_weights(), (np.abs(OFFSETS[:, None] - OFFSETS) < HIT).astype(np.float32)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.08, STEPS))

    def loss(weights: layout.Weights, evidence: jax.Array, labels: jax.Array, known: jax.Array) -> jax.Array:
        near = 1e-3 + 0.997 * jnp.einsum("ab,sbd->sad", window, layout.infer_lanes(weights, evidence)[1])
        entropy = -jnp.log(jnp.where(labels, near, 1 - near)) * known[..., None]
        drift = sum(jnp.sum((now - first) ** 2) for now, first in zip(weights, start, strict=True))
        return entropy.sum() / known.sum() + 3e-5 * drift

    @jax.jit
    def step(weights: layout.Weights, state: optax.OptState, batch: list[np.ndarray]) -> tuple:
        value, gradient = jax.value_and_grad(loss)(weights, *batch)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, change), state, value

    weights, state, rng, values = start, optimiser.init(start), np.random.default_rng(0), []
    for _ in range(STEPS):
        rows = [rng.integers(len(columns[0]), size=BATCH // len(sets)) for columns in sets]
        batch = [np.concatenate([s[k][r] for s, r in zip(sets, rows, strict=True)]) for k in range(3)]
        weights, state, value = step(weights, state, batch)
        values.append(float(value))
    print("loss by tenth of the run:", np.reshape(values, (10, -1)).mean(axis=1).round(4))
    return weights


def write_weights(path: Path, weights: layout.Weights) -> None:
    tables = {name: np.asarray(part, float).round(2).tolist() for name, part in weights._asdict().items()}
    stored = {"version": layout.VERSION, "features": [*CHANNELS, "constant"], **tables}
    path.write_text(json.dumps(stored).replace("], ", "],\n ").replace("[[", "[\n [") + "\n", "utf-8")


def with_less_evidence(scenes: Sequence[Scene]) -> Iterator[Scene]:
    """Each scene, and a copy with a tenth of its tracks. Every third also comes without its paint."""
    for number, scene in enumerate(scenes):
        yield scene
        yield scene._replace(tracks=scene.tracks[::10])
        if number % 3 == 2:
            unpainted = tuple(line for line in scene.lines.lines if line.class_name != "divider")
            yield scene._replace(lines=replace(scene.lines, lines=unpainted))


def _scene(lines: VectorMap, tracks: Sequence[Track], survey: VectorMap) -> Scene:
    return Scene(lines, tracks, survey.curves("centerline"), shapely.union_all(survey.areas["known"]))


def main(area: Path, forecasting: Path, out: Path) -> None:
    drives, exact = read_drives(area / "drives"), []
    tracks = [Track(d.name, d.poses[:, :2], d.times) for d in drives] + read_tracks(area / "tracks.csv")[0]
    mapped = csmap_jax.map(drives, method="vector")
    assert isinstance(mapped, VectorMap)
    for path in sorted(forecasting.glob("*/log_map_archive_*.json")):
        survey = read_hd_map(path)
        exact.append(_scene(survey, read_tracks(next(path.parent.glob("*.parquet")))[0], survey))
    groups = [[_scene(mapped, tracks, read_hd_map(area / "lanes.geojson"))], exact]
    write_weights(out, fit([list(with_less_evidence(group)) for group in groups]))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
