"""The README's picture: a close-up of one area's detections, and of the map and the lanes made from them.

python -m experiments.front_picture AREA X,Y OUT.png    # AREA holds drives/ and tracks.csv
"""

import sys
from pathlib import Path

import numpy as np

from csmap_jax.pictures.canvas import save_panels
from csmap_jax.pictures.maps import detections_panel, lanes_panel, map_panel
from csmap_jax.pipelines.mapping import run_mapping

HALF = np.array([62.0, 52.0])  # metres


def main(area, middle, out):
    result = run_mapping(Path(area, "drives"), lanes=True, tracks=Path(area, "tracks.csv"))[""]
    box = np.array(middle.split(","), float) + np.array([-HALF, HALF])
    panels = [
        detections_panel("Detections", result.drives, box),
        map_panel("Map", result.map, box),
        lanes_panel("Lanes", result.map, result.lanes, box),
    ]
    save_panels(out, panels, columns=3)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
