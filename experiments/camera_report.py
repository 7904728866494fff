"""Scores a camera model on simulated towns that it never saw, or on real scenes. Prints JSON rows.

    python -m experiments.camera_report MODEL [--towns=0,1,2] [--drives=8] [--workdir=FOLDER]
    python -m experiments.camera_report MODEL --nuscenes=FOLDER --truth=MAP,MAP

With `--workdir` it draws some frames: the front image, the detections and the truth.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from absl import flags
from matplotlib.figure import Figure

import csmap_jax
from csmap_jax.config import load_settings
from csmap_jax.data.cameras import simulate_cameras
from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.evaluation.map_frames import class_lines, detector_frames, keyframes, known_extent
from csmap_jax.evaluation.map_iou import frame_counts, summarise
from csmap_jax.formats.cameras import read_camera_frames
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.geometry.poses import to_local
from csmap_jax.prior.detection import detect_drive
from csmap_jax.prior.store import load_prior
from csmap_jax.records import DEFAULT_SCHEMA
from experiments.launch import define_flags, parse_flags

_TOWN_SIZE = 300.0
_COLOURS = ("tab:blue", "tab:orange", "tab:green")


def counts(drive, truth, cells, found=None):
    """For each cell size and class, in each frame's range: of its detections, or of the map `found`."""
    total, known = np.zeros((len(cells), len(DEFAULT_SCHEMA.names), 3)), known_extent(truth)
    for label, name in enumerate(DEFAULT_SCHEMA.names):
        if found is None:
            frames = detector_frames(drive, truth, name, 0.0)
        else:
            frames = keyframes([drive], known, [class_lines(found, name), class_lines(truth, name)])
        for limits, window, pair in frames:
            total[:, label] += [frame_counts(pair, limits, cell, window) for cell in cells]
    return total


def simulated(prior, towns, drives, settings, cells):
    """Counts by case, and some frames to draw. Shuffled frames show the images of another place."""
    totals, shown = dict.fromkeys(("single frames", "shuffled images", "fused"), 0), []
    for seed in towns:
        town, rng = generate_town(seed, _TOWN_SIZE), np.random.default_rng(seed)
        routes = simulate_fleet(town, seed, drives=drives, config=settings)
        frames = simulate_cameras(
            town, np.concatenate([r.poses for r in routes]), prior.spec.camera.image, seed
        )
        others = [
            replace(a, photos=frames[b].photos)
            for a, b in zip(frames, rng.permutation(len(frames)), strict=True)
        ]
        ends = np.cumsum([len(route.poses) for route in routes])
        fleet = [
            replace(detect_drive(prior, frames[end - len(r.poses) : end], settings.detection), name=r.name)
            for r, end in zip(routes, ends, strict=True)
        ]
        fused = csmap_jax.map(fleet, method="vector", config=settings)
        totals["single frames"] += sum(counts(drive, town, cells) for drive in fleet)
        totals["fused"] += sum(counts(drive, town, cells, fused) for drive in fleet)
        totals["shuffled images"] += counts(detect_drive(prior, others[::4], settings.detection), town, cells)
        middle = len(routes[0].poses) // 2
        shown.append((frames[middle], fleet[0], middle, town))
    return totals, shown


def real(prior, folder, maps, settings, cells):
    frames, totals, shown = read_camera_frames(folder), {}, []
    for truth in map(read_hd_map, maps):
        for name in sorted({frame.drive for frame in frames if frame.city == truth.city}):
            own = [frame for frame in frames if frame.drive == name]
            drive = detect_drive(prior, own, settings.detection)
            totals[name] = counts(drive, truth, cells)
            shown += [(own[index], drive, index, truth) for index in (0, len(own) // 2, -1)]
    return totals, shown


def picture(shown):
    figure = Figure(figsize=(12, 1.9 * len(shown)), layout="constrained")
    for row, (frame, drive, index, truth) in zip(
        figure.subplots(len(shown), 3, squeeze=False), shown, strict=True
    ):
        row[0].imshow(frame.photos()[0].image)
        for detection in np.flatnonzero(drive.frame_of == index % len(drive.times)):
            row[1].plot(*drive.curve(detection).T, color=_COLOURS[drive.classes[detection]])
        for name, colour in zip(DEFAULT_SCHEMA.names, _COLOURS, strict=True):
            for curve in truth.curves(name):
                row[2].plot(*to_local(curve, frame.pose).T, color=colour)
        for axes in row[1:]:
            axes.set(xlim=drive.ranges[0, :2], ylim=drive.ranges[0, 2:], aspect="equal")
        for axes in row:
            axes.set(xticks=[], yticks=[])
    for axes, title in zip(
        figure.axes, ("Front camera", "Detections from six cameras", "Truth"), strict=False
    ):
        axes.set_title(title)
    return figure


def main(argv):
    args = define_flags(argv)
    flags.DEFINE_list("towns", "0,1,2", "Seeds of the simulated towns. Training uses others.", args)
    flags.DEFINE_integer("drives", 8, "Drives in each town.", flag_values=args)
    flags.DEFINE_string("nuscenes", None, "A folder of real images, instead of the towns.", args)
    flags.DEFINE_list("truth", "", "The HD maps of its cities.", args)
    if len(given := parse_flags(args, argv, __doc__)) != 1:
        sys.exit(__doc__)
    prior, settings = load_prior(given[0]), load_settings(args.config)
    cells = settings.evaluation.single_cell, settings.evaluation.crowd_cell
    if args.nuscenes:
        totals, shown = real(prior, args.nuscenes, args.truth, settings, cells)
    else:
        totals, shown = simulated(prior, map(int, args.towns), args.drives, settings, cells)
    for case, total in totals.items():
        for cell, rows in zip(cells, total, strict=True):
            scores = summarise(dict(zip(DEFAULT_SCHEMA.names, rows, strict=True)))
            by_class = {name: round(scores[name]["iou"] or 0, 1) for name in DEFAULT_SCHEMA.names}
            print(
                json.dumps(
                    {"case": case, "cell": round(cell, 2), "miou": round(scores["miou"], 1)} | by_class
                )
            )
    if args.workdir:
        Path(args.workdir).mkdir(parents=True, exist_ok=True)
        picture(shown).savefig(Path(args.workdir) / "camera.png", dpi=80)


if __name__ == "__main__":
    main(sys.argv)
