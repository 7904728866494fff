"""Settings of lane centerlines from vehicle tracks. Distances are in metres."""

from typing import Any


def defaults() -> dict[str, Any]:
    return {
        "lanes": {
            "method": "medoids",  # Or a baseline: "kmeans", "flowmap".
            "max_gap": 50.0,  # A track is cut where two fixes are further apart.
            "max_jump": 1.5,  # A fix this far from where its neighbours put it is a jump.
            "region_radius": 90.0,  # In a district, no road is further from its region's centre.
            "join_fragments": True,
            "confidence": {
                "observed_weight": 0.2,
                "heading_weight": 0.3,
                "smoothness_weight": 0.5,
                "heading_degrees": 4.0,
                "residual_scale": 0.2,
            },
            "clustering": {
                "distance": "cdtw",  # Or "frechet".
                "samples": 40,  # Along each track, for the distance.
                "k": 25,  # Medoids a round.
                "rounds": 8,  # Each clusters the tracks that no medoid is near yet.
                "radius": 1.5,  # What "near" means.
                "sample_size": 1000,  # The most tracks in one round's distance matrix.
                "weighting": "confident",  # Or "harmonic", the paper's.
            },
            "selection": {
                "by_lanes": True,  # False leaves plain NMS, largest cluster first.
                "nms_distance": 1.5,
                "lane_gap": 2.2,  # Routes closer than this, sideways, are in one lane.
                "min_support": 2.0,  # Tracks. One may do where it joins known lanes, or tracks are few.
                "turn_share": 0.3,  # Of a turn's traffic, for the same turn into another lane to count.
                "branch_share": 0.6,  # The same, for any other route that differs in one lane.
            },
            "refinement": {
                "backend": "csmap",  # Or "trajax", or "none" to keep the medoids.
                "steps": 64,
                "members": 32,  # Tracks of a cluster whose distance fields are used.
                "control_weight": 3.0,
                "wheelbase": 2.7,
                "max_steering": 0.6,  # Radians. The curvature limit is tan(max_steering) / wheelbase.
                "max_acceleration": 3.0,
                "min_speed": 0.5,
                "speed": 5.0,
                "max_speed": 15.0,
            },
        }
    }


def paper() -> dict[str, Any]:
    return {
        "lanes": {
            "join_fragments": False,
            "clustering": {"rounds": 1, "weighting": "harmonic"},
            "selection": {"by_lanes": False, "nms_distance": 3.0},
            "refinement": {"control_weight": 10.0},
        }
    }
