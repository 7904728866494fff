"""Speed of the CDTW matrix beside its peers. Needs the `peers` extra.

python -m experiments.benchmarks.lanes
"""

import argparse
import time
import warnings

import numpy as np

from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.geometry.distances import distance_matrix
from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.lane_graph.cleaning import clean_track
from csmap_jax.lane_graph.curves import inside_parts

CURVES, SAMPLES = 512, 40
IFD_SPACING = 0.5


def timed(function, *arguments, **options):
    """The result, and the seconds that it took by the clock and of CPU."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = function(*arguments, **options)
    return result, np.array([time.perf_counter(), time.process_time()]) - start


def matrix(junction, tracks):
    from curvesimilarities import ifd
    from dtaidistance.dtw_ndim import distance_matrix_fast

    roi = junction.areas["roi"][0]
    passages = (
        p for t in tracks[:1000] for xyz in clean_track(t, 50, 1.5) for p in inside_parts(xyz[:, :2], roi)
    )
    curves = [passage for passage in passages if length(passage) > 20][:CURVES]
    pairs = len(curves) * (len(curves) - 1) / 2
    distance_matrix(curves[:2])
    ours, seconds = min((timed(distance_matrix, curves) for _ in range(3)), key=lambda run: run[1][0])
    print(f"CDTW matrix, {len(curves)} tracks, {SAMPLES} samples: {1e6 * seconds[0] / pairs:.2f} us a pair")

    even = np.array([interpolate(curve, np.linspace(0, length(curve), SAMPLES)) for curve in curves])
    theirs = min(
        (timed(distance_matrix_fast, even, parallel=True)[1] for _ in range(3)), key=lambda run: run[0]
    )
    ratio = theirs / seconds
    print(f"  dtaidistance: {ratio[0]:.2f} times as long, {ratio[1]:.2f} times the CPU (target: at least 1)")

    times, errors = [], []
    for row in range(0, len(curves), 32):
        for column in np.argsort(ours[row])[[1, len(curves) // 50 + 1, len(curves) // 8, len(curves) // 2]]:
            a, b = curves[row], curves[column]
            try:
                cost, taken = timed(ifd, a, b, IFD_SPACING, "squared_euclidean")
            except ZeroDivisionError:
                continue
            exact = np.sqrt(cost / (length(a) + length(b)))
            times.append(taken)
            errors.append(abs(ours[row, column] - exact) / max(0.05, 0.01 * exact))
    each = np.median(times, axis=0)  # The median leaves out its own compiling.
    ratio = each / (seconds / pairs)
    print(f"  ifd takes {1e3 * each[0]:.0f} ms a pair: {ratio[0]:.0f} times as long (target: at least 1,000)")
    print(
        f"  worst of {len(errors)} differences from ifd: {max(errors):.2f} of 1% or 5 cm (target: at most 1)"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracks", type=int, default=1000)
    many = parser.parse_args().tracks
    warnings.simplefilter("ignore")
    junction = generate_junction(0)
    tracks = simulate_tracks(junction, 0, many * 9 // 10)  # Some break in two.
    matrix(junction, tracks)


if __name__ == "__main__":
    main()
