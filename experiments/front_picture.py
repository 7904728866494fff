"""The README's picture: a close-up of one area's detections, and of the map and the lanes made from them.

python -m experiments.front_picture AREA X,Y OUT.png    # AREA holds drives/ and tracks.csv
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from csmap_jax.pictures.maps import draw_detections, draw_lanes, draw_map
from csmap_jax.pipelines.mapping import run_mapping

HALF = np.array([62.0, 52.0])  # metres


def main(area, middle, out):
    result = run_mapping(Path(area, "drives"), lanes=True, tracks=Path(area, "tracks.csv"))[""]
    middle, figure = np.array(middle.split(","), float), Figure(figsize=(14, 4.3), layout="constrained")
    panels = figure.subplots(1, 3)
    draw_detections(panels[0], result.drives, 1.4)
    panels[0].set_title("Detections")
    draw_map(panels[1], result.map, "Map", 1.6)
    draw_map(panels[2], result.map, "Lanes", 1.6, opacity=0.4)
    draw_lanes(panels[2], result.lanes, 1.4)
    for axes in panels:
        (left, bottom), (right, top) = middle - HALF, middle + HALF
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xticks=[], yticks=[])
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
