"""Scores generative mapping and its controls on a split of real areas.

python -m experiments.generative_quality SPLIT SCORER OUT [--variants default ...] [--protocols sparse]

SPLIT holds <area>/drives, <area>/sparse.jsonl and <area>/truth.geojson. SCORER is the independent
score_map.py. Maps are left in OUT/<variant>/<protocol>/<area>, and those already there are not made again.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import shapely

from csmap_jax.config import resolve_config
from csmap_jax.data.skeleton import road_skeleton
from csmap_jax.data.tile_splits import known_area
from csmap_jax.evaluation.extension import extend_straight
from csmap_jax.formats.drives import read_drives
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.generative.mapping import generative_map
from csmap_jax.geometry.polyline import resample
from csmap_jax.geometry.poses import rotate
from csmap_jax.prior.model import untrained_prior, weights_of, with_weights
from csmap_jax.prior.store import load_prior
from csmap_jax.runtime import enable_compile_cache
from csmap_jax.vector.mapping import map_with_evidence

SOURCES = {"crowd": "drives", "sparse": "sparse.jsonl"}
CONFIGS = {
    "no_steps": {"generative.optimiser.iterations": 0},
    "paper": {"generative": resolve_config("paper").generative},
    "guidance": {"generative": {"optimiser.method": "guidance", "starts.count": 1}},
}
VARIANTS = ("vector", "extension", "default", "untrained", *CONFIGS, "sd", "sd_shifted", "sd_wrong")
CONFIDENCE_EDGES = (0.0, 0.4, 0.6, 0.8, 1.01)
TOLERANCE = 1.0


def sd_map_for(variant, truth):
    """The truth's skeleton knows too much, so even the good SD map is coarsened and moved by 1.4 m."""
    roads = [shapely.get_coordinates(shapely.LineString(road).simplify(2.0)) for road in road_skeleton(truth)]
    if variant == "sd_wrong":
        return [rotate(road - road.mean(axis=0), 0.7) + road.mean(axis=0) for road in roads]
    return [road + (np.array([6.0, -6.0]) if variant == "sd_shifted" else 1.0) for road in roads]


def make_map(variant, drives, truth, prior):
    config = resolve_config(CONFIGS.get(variant))
    if variant in ("vector", "extension"):
        observed, evidence = map_with_evidence(drives, config)
        return observed if variant == "vector" else extend_straight(observed, evidence)
    sd_map = sd_map_for(variant, truth) if variant.startswith("sd") else ()
    return generative_map(drives, prior, config, sd_map=sd_map)


def with_untrained_denoiser(prior):
    fresh = weights_of(jax.jit(lambda: untrained_prior(prior.spec))())
    return with_weights(prior, {name: w for name, w in fresh.items() if name.startswith("denoiser/")})


def report_precision(pairs):
    """The share of each source's length, on known ground, that lies near a true line of its class."""
    rows = {"observed": [], "generated": []}
    for found, truth in pairs:
        known = known_area(truth)
        true = {
            name: shapely.MultiLineString(truth.curves(name)) for name in {x.class_name for x in found.lines}
        }
        for line in found.lines:
            points = resample(line.points, 1.0)
            points = shapely.points(points[shapely.contains_xy(known, *points.T)])
            rows[line.source].append(
                (
                    line.confidence,
                    shapely.dwithin(true[line.class_name], points, TOLERANCE).sum(),
                    len(points),
                )
            )
    for source, table in ((source, np.array(table)) for source, table in rows.items() if table):
        near, total = (np.histogram(table[:, 0], CONFIDENCE_EDGES, weights=table[:, k])[0] for k in (1, 2))
        cells = zip(CONFIDENCE_EDGES, near, total, strict=False)
        print(
            f"{source} precision by confidence:",
            *(f"from {e}: {100 * n / max(t, 1):.0f}% of {t:.0f} m;" for e, n, t in cells),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("split", "scorer", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    parser.add_argument("--protocols", nargs="+", choices=SOURCES, default=SOURCES)
    parser.add_argument("--prior")
    args = parser.parse_args()
    enable_compile_cache()
    trained = load_prior(args.prior, mixed=resolve_config().generative.mixed_precision)
    truths = {path.parent: read_map(path) for path in sorted(args.split.glob("*/truth.geojson"))}
    for variant in args.variants:
        prior = with_untrained_denoiser(trained) if variant == "untrained" else trained
        for protocol in args.protocols:
            folder, pairs = args.out / variant / protocol, []
            for area, truth in truths.items():
                path = folder / area.name / "map.geojson"
                if not path.exists():
                    path.parent.mkdir(parents=True, exist_ok=True)
                    write_map(path, make_map(variant, read_drives(area / SOURCES[protocol]), truth, prior))
                pairs.append((read_map(path), truth))
            print(f"== {variant}, {protocol}", flush=True)
            subprocess.run([sys.executable, args.scorer, protocol, args.split, folder], check=True)
            if variant == "default":
                report_precision(pairs)


if __name__ == "__main__":
    main()
