"""Settings of which results are written, and of how `csmap eval` scores them."""

from typing import Any


def defaults() -> dict[str, Any]:
    return {
        "outputs": {
            "report": True,
            "raster": True,
            "raster_cell": 0.3,
            "hrmapnet": "",  # The path of a prior file to create, or to put this city's map into.
        },
        # The cell sizes are the paper's, and the thresholds MapTR's.
        "evaluation": {
            "single_cell": 0.2,
            "crowd_cell": 100 / 256,
            "chamfer_thresholds": (0.5, 1.0, 1.5),
        },
    }
