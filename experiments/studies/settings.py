"""The settings of every study."""

from ml_collections import ConfigDict

import csmap_jax
from csmap_jax.config.resolve import merge
from csmap_jax.config.training import resolve_training_config

UNTRAINED = "untrained"


def default_config():
    training = resolve_training_config(None, {"autoencoder_from": "open", "autoencoder.steps": 0})
    merge(
        training,
        {"data.sources": ("towns:4",), "denoiser": {"batch_size": 24, "accumulation": 6, "warmup_steps": 20}},
    )
    optimiser = csmap_jax.default_config().generative.optimiser
    return ConfigDict(
        {
            "study": "crowd",
            "data": "",  # an area's folder, or a folder of areas; empty: the simulator
            "areas": (),  # the names of those to use; empty: all
            "prior": "open",  # or nuscenes, a folder, or untrained: random weights shaped as `training.prior`
            "csmap": csmap_jax.default_config(),  # `simulation` in it sets the simulated town and fleet
            "methods": (),  # of a benchmark's methods, those to run; empty: all
            "protocols": ("crowd", "sparse"),  # or "exact": the truth as detections, with gaps
            "tiles": 16,  # submaps that the studies of optimisation score
            "iterations": optimiser.iterations,  # of their optimisation, and of the method `paper_recipe`
            "momentum": optimiser.momentum,  # the same
            "target": "vector",  # of their likelihood, or the paper's "counts"
            "vehicles": 200,  # at each simulated junction
            "sweep": {
                "bases": (16, 64, 256, 1024, 2303),
                "basis_seeds": (0, 1, 2, 3),
                "landscape_points": 9,
                "sampler_steps": (1, 2, 3, 5, 10),
                "iterations": (0, 2, 8, 32),
                "starts": (1, 2, 4, 8),
                "drive_shares": (0.125, 0.25, 0.5, 1.0),
                "track_shares": (0.125, 0.25, 0.5, 1.0),
                "nms_distances": (1.0, 2.0, 3.0),
                "batch_sizes": (1, 2, 4, 8, 16),
                "joint_iterations": (0, 3, 10),
                "overlap_steps": (0, 500, 2000),
                "overlap_shifts": (0.0, 6.0),  # metres; only the crowd's submaps can be shifted
                # Each of these three is varied with the other two at their middle values.
                "widths": (64, 128, 192),
                "tile_spacings": (2000.0, 200.0, 20.0),
                "training_steps": (100, 300, 900),
            },
            "training": training,  # of the study `training`
        }
    ).lock()


def tiny_config():
    """A smoke test: every step of a study, on too little data to give results."""
    config = default_config()
    generative = {"sampler.steps": 1, "optimiser.iterations": 1, "submaps.overhang": 0.0}
    sweep = {"bases": (8, 95), "basis_seeds": (0, 1), "landscape_points": 3, "sampler_steps": (1,)}
    sweep |= {"iterations": (0, 2), "starts": (2,), "drive_shares": (0.5, 1.0), "track_shares": (0.5, 1.0)}
    sweep |= {"nms_distances": (1.0, 3.0), "batch_sizes": (1, 2), "joint_iterations": (0, 1)}
    sweep |= {"widths": (16,), "tile_spacings": (150.0,), "training_steps": (2,), "overlap_steps": (2,)}
    simulation = {"town_size": 200, "drives": 2, "frames": 8}
    merge(config, {"prior": UNTRAINED, "tiles": 2, "iterations": 2, "vehicles": 30, "sweep": sweep})
    merge(config.csmap, {"generative": generative, "simulation": simulation})
    config.training = resolve_training_config("tiny", {"autoencoder.steps": 0})
    return config
