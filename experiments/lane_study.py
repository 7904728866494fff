"""Centerline F1 on simulated junctions as tracks grow, beside the baselines and the paper's settings.

python -m experiments.lane_study
"""

import warnings

import numpy as np

from csmap_jax.config import resolve_config
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.evaluation.lane_metrics import THRESHOLDS, lane_metrics
from csmap_jax.runtime import enable_compile_cache
from csmap_jax.topology.centerlines import find_centerlines

JUNCTIONS = ((100, "crossroads"), (101, "crossroads"), (102, "tee"), (103, "roundabout"))
METHODS = {
    "default": None,
    "paper": "paper",
    "kmeans": {"lanes.method": "kmeans"},
    "flowmap": {"lanes.method": "flowmap"},
}


def main():
    warnings.simplefilter("ignore")
    enable_compile_cache()
    print("F1 at 1 / 2 / 3 m (and precision at 2 m), pooled over the junctions")
    for vehicles in (50, 200, 700, 5000):
        counts = {name: np.zeros(5) for name in METHODS}
        for seed, kind in JUNCTIONS:
            junction = generate_junction(seed, kind)
            tracks = simulate_tracks(junction, seed, vehicles, turn_spread=1.5, lane_change_share=0.2)
            for name, source in METHODS.items():
                found = find_centerlines(tracks, resolve_config(source), junction.areas["roi"][0])
                scores = lane_metrics(found, junction)["all"]
                hits = [scores[f"{metres}m"]["recall"] * scores["true"] / 100 for metres in THRESHOLDS]
                counts[name] += [*hits, scores["found"], scores["true"]]
        for name, (*hits, found, true) in counts.items():
            f1 = " / ".join(f"{200 * hit / (found + true):.1f}" for hit in hits)
            print(
                f"{vehicles:5} vehicles, {true:.0f} routes, {name:8} {f1} ({100 * hits[1] / found:.0f})",
                flush=True,
            )


if __name__ == "__main__":
    main()
