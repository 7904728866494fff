"""A simulated town with 2 m of pose error: absolute accuracy by fleet size, and with some exact drives."""

import numpy as np
import shapely
from matplotlib.figure import Figure

from csmap_jax.config import load_settings
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.evaluation.map_scores import Case, score_maps
from csmap_jax.geometry import polyline
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.records import CLASSES

_SIZE = 200.0  # metres a side
_DRIVES_FOR_ONE_PASS = 6  # about as many drives of 110 m as cover the town's streets once
_ERRORS = {"simulation.pose_error": 2.0, "simulation.heading_error": 0.01}
_FLEETS = {
    "exact poses": ({"simulation.pose_error": 0.0, "simulation.heading_error": 0.0}, 0),
    "2 m, as given": (_ERRORS, 0),
    "2 m, aligned": (_ERRORS, "auto"),
    "2 m, aligned, a tenth exact": (_ERRORS | {"simulation.exact_share": 0.1}, "auto"),
}
_FALSE = 3.0  # metres at which the distance to a true line is capped


def measure(setup):
    rows = []
    for name, (changes, pose_error) in _FLEETS.items():
        settings, scores = load_settings(setup.config, changes), []
        for seed in setup.seeds:
            town = generate_town(seed, _SIZE)
            fleet = simulate_fleet(
                town, seed, drives=_DRIVES_FOR_ONE_PASS * max(setup.drives), config=settings
            )
            fleets = (fleet[: _DRIVES_FOR_ONE_PASS * count] for count in setup.drives)
            scores.append([_scores(town, drives, pose_error, settings) for drives in fleets])
        for passes, error, miou in np.mean(scores, axis=0).round(2).tolist():
            rows.append({"fleet": name, "drives a road": passes, "error": error, "miou": miou})
            yield rows[-1]
    setup.work.mkdir(parents=True, exist_ok=True)
    _plot(rows).savefig(setup.work / "alignment.png", dpi=110)


def _scores(town, drives, pose_error, settings):
    """The mean number of drives along a street, the lines' mean distance from the truth, and visible mIoU."""
    found = run_mapping(drives, method="vector", pose_error=pose_error, config=settings)[""].map
    distances = [
        shapely.distance(shapely.points(polyline.resample(curve, 2.0)), truth)
        for name in CLASSES
        if not (truth := shapely.MultiLineString(town.curves(name))).is_empty
        for curve in found.curves(name)
    ]
    paths = [shapely.LineString(drive.poses[:, :2]) for drive in drives if len(drive.poses) > 1]
    places = shapely.points(np.concatenate([drive.poses[::8, :2] for drive in drives]))
    passes = shapely.STRtree(paths).query(places, "dwithin", 10.0).shape[1] / len(places)
    regions = score_maps([Case(found, town, drives)], settings.evaluation, chamfer=False)["regions"]
    return passes, np.concatenate([[_FALSE], *distances]).clip(0, _FALSE).mean(), regions["visible"]["miou"]


def _plot(rows):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name in _FLEETS:
        x, error, miou = np.array([[*row.values()][1:] for row in rows if row["fleet"] == name]).T
        left.loglog(x, error, marker="o")
        right.semilogx(x, miou, marker="o", label=name)
    left.loglog(x, 2 * np.sqrt(2 / np.pi / x), "k:", label="the mean of that many errors")
    for axes, label in ((left, "Mean error of the lines (m)"), (right, "Absolute mIoU")):
        axes.set(xlabel="Drives a road", ylabel=label)
        axes.legend(fontsize=8)
        for axis in (axes.xaxis, left.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "235"))
    figure.suptitle("A simulated town with simulated pose error")
    return figure
