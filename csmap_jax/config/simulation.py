"""Settings of the demo's town, and of the simulated fleet and its detector."""

from typing import Any


def defaults() -> dict[str, Any]:
    return {
        "simulation": {
            "seed": 0,
            "town_size": 240.0,  # Metres a side.
            "tracks": 400,  # Vehicles whose tracks give the centerlines; 0 for none.
            "drives": 14,
            "frames": 40,  # A drive's most: it ends sooner if it runs out of road.
            "frame_interval": 0.5,
            "speed": 5.5,
            "closed_share": 0.12,  # Of streets, which nobody enters.
            "pose_error": 0.08,  # Standard deviations of a slow drift, in metres and radians.
            "heading_error": 0.002,
            # Matched to SparseDrive on nuScenes by experiments/simulator_noise.py.
            "detector": {
                "points": 20,
                "error": 0.29,  # Metres, beside the vehicle.
                "error_doubling_range": 18.0,
                "error_spread": 0.7,  # Of the logarithm of a detection's error scale.
                "error_length": 22.0,  # Metres along a line over which an error persists.
                "place_share": 0.58,  # Of the error's variance, which every drive repeats.
                "drive_share": 0.12,  # Of the error's variance, which every frame of one drive repeats.
                "miss_rate": 0.08,  # Of lines 15 m away; further ones are missed more.
                "false_rate": 0.17,  # False lines for each true line in view.
            },
        }
    }
