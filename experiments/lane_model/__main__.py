"""Fits the lane graph's cross-section model, and writes `open.safetensors` and `nuscenes.safetensors`.

    python -m experiments.lane_model DATA csmap_jax/lane_graph/shipped

DATA holds the maps in `open/`, `lanelet2/`, `av2/` and `nuscenes/prior/`, and the area
`nuscenes/train/boston-west`.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import optax
import safetensors.numpy

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.data.town import generate_town
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.lane_graph.layout import DILATIONS, Weights, half_turned, lane_logits
from csmap_jax.lane_graph.sections import CHANNELS, WINDOWS, gather_samples
from csmap_jax.lane_graph.traffic import Traffic
from experiments.lane_model.examples import Examples, episodes, joined, labelled
from experiments.lane_model.scenes import Scene, argoverse_scene, nuscenes_scene, split_scenarios

VERSION = 1  # Of the weights' files.
WIDTH, BATCH = 32, 60
STEPS = {"open": 8000, "nuscenes": 12000}
TERMS = {
    "open": "Apache-2.0. Fitted to simulated towns and to maps by CARLA (MIT), the University of Tartu "
    "(MIT), FZI (BSD-3-Clause) and Autoware (Apache-2.0).",
    "nuscenes": "CC BY-NC-SA 4.0. Also fitted to nuScenes (Motional) and Argoverse 2 (Argo AI).",
}


def open_examples(rng: np.random.Generator, data: Path) -> Examples:
    """From data that allows commercial use."""
    surveys = [(generate_town(100 + seed, varied=seed % 4 > 0), 10) for seed in range(16)]
    surveys += [(read_hd_map(path), 10) for path in sorted(data.glob("open/Town*.xodr.gz"))]
    counts = {"tartu_demo_l": 50, "roosi": 25, "karlsruhe": 15, "kashiwanoha": 3}
    surveys += [(read_hd_map(data / f"lanelet2/{name}.osm"), count) for name, count in counts.items()]
    return joined([part for survey, count in surveys for part in episodes(rng, survey, count, widened=0.6)])


def restricted_examples(rng: np.random.Generator, data: Path) -> list[Examples]:
    """From Boston's map, all of nuScenes' maps, Argoverse 2's, and the real tracks and detections on both."""
    scenarios = split_scenarios(data)[0]
    argoverse = [next(folder.glob("log_map*.json")) for folder in scenarios]
    argoverse += sorted(data.glob("av2/sensor/*/map/log_map*.json"))
    counts = {"boston-seaport": 400, "singapore-queenstown": 50, "singapore-hollandvillage": 110}
    cities = [
        joined(list(episodes(rng, read_hd_map(data / f"nuscenes/prior/{name}.geojson"), count)))
        for name, count in counts.items()
    ]
    others = joined([part for path in argoverse for part in episodes(rng, read_hd_map(path), 14)])
    real = [_observed(rng, nuscenes_scene(data / "nuscenes/train/boston-west"), 6000)]
    real += [_observed(rng, argoverse_scene(f, paint), 200) for f in scenarios for paint in (False, True)]
    return [cities[0], joined(cities), others, joined(real)]


def _observed(rng: np.random.Generator, scene: Scene, count: int) -> Examples:
    """A scene with all its tracks, and with only a third of its drives."""
    lanes, parts = [lane.centerline for lane in scene.truth.lanes], []
    for paths, tracks in ((scene.paths, scene.tracks), (scene.paths[::3], [])):
        traffic = Traffic(paths, tracks, LaneSettings())
        samples = gather_samples(scene.lines, traffic.flow, traffic.parked)
        parts.append(labelled(rng, samples, lanes, scene.region, count))
    return joined(parts)


def first_weights(rng: np.random.Generator) -> Weights:
    inputs, layers = len(WINDOWS) * len(CHANNELS), len(DILATIONS)
    parts = (
        rng.normal(0, 0.2, (inputs, WIDTH)),
        rng.normal(0, 0.5 / np.sqrt(3 * WIDTH), (layers, 3 * WIDTH, WIDTH)),
        np.zeros((layers, WIDTH)),
        np.zeros((WIDTH, 4)),
    )
    return Weights(*(part.astype(np.float32) for part in parts))


def _batch(rng: np.random.Generator, groups: Sequence[Examples]) -> Examples:
    """Equal parts of each group. Half are turned round, and half have ahead and behind exchanged."""
    rows = [rng.integers(len(group.known), size=BATCH // len(groups)) for group in groups]
    chosen = [Examples(*(column[some] for column in group)) for group, some in zip(groups, rows, strict=True)]
    evidence, targets, known = joined(chosen)
    evidence, (turned, exchanged) = evidence / np.float32(255), rng.random((2, len(known))) < 0.5
    evidence[turned], targets[turned] = half_turned(evidence[turned]), targets[turned, ::-1, ::-1]
    evidence[exchanged], known[turned] = evidence[exchanged, :, ::-1], known[turned, ::-1]
    return Examples(evidence, targets / np.float32(255), known)


def fit(rng: np.random.Generator, weights: Weights, groups: Sequence[Examples], steps: int) -> Weights:
    """Minimises the cross-entropy of the lanes' middles with AdamW."""
    schedule = optax.warmup_cosine_decay_schedule(0.0, 6e-3, steps // 30, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(0.3), optax.adamw(schedule, weight_decay=0.05))

    def loss(weights: Weights, batch: Examples) -> jax.Array:
        entropy = optax.sigmoid_binary_cross_entropy(lane_logits(weights, batch.evidence), batch.targets)
        return (entropy * batch.known[..., None]).mean()

    @jax.jit
    def step(weights: Weights, state: optax.OptState, batch: Examples) -> tuple:
        value, gradient = jax.value_and_grad(loss)(weights, batch)
        change, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, change), state, value

    state, values = optimiser.init(weights), []
    for _ in range(steps):
        weights, state, value = step(weights, state, _batch(rng, groups))
        values.append(float(value))
    print("loss by tenth of the run:", np.reshape(values, (10, -1)).mean(axis=1).round(4), flush=True)
    return weights


def write_weights(folder: Path, name: str, weights: Weights) -> None:
    tables = {key: np.asarray(part, np.float16) for key, part in weights._asdict().items()}
    metadata = {"csmap_version": str(VERSION), "terms": TERMS[name]}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.safetensors").write_bytes(safetensors.numpy.save(tables, metadata))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    rng, data, out = np.random.default_rng(0), args.data, args.out
    free = open_examples(rng, data)
    weights = fit(rng, first_weights(rng), [free], STEPS["open"])
    write_weights(out, "open", weights)
    weights = fit(rng, weights, [free, *restricted_examples(rng, data)], STEPS["nuscenes"])
    write_weights(out, "nuscenes", weights)


if __name__ == "__main__":
    main()
