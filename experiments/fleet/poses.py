"""Real detections with a production car's pose error, or cut to its forward camera."""

from experiments.fleet.runs import map_areas
from experiments.shared_tools import score_maps, tool


def with_pose_error(setup, metres, seed):
    """The folder of the split's drives with that error."""
    folder = setup.work / f"poses-{metres}-{seed}"
    tool("consumer_poses").main(setup.split, folder, metres, seed)
    return folder


def pose_errors(setup):
    cases = [(0, None), *((metres, seed) for metres in setup.errors for seed in setup.seeds)]
    for metres, seed in cases:
        source = with_pose_error(setup, metres, seed) if metres else setup.split
        for pose_error in (0, "auto"):
            map_areas(setup, source, pose_error=pose_error)
            yield {"metres": metres, "seed": seed, "pose_error": pose_error} | {
                mode: score_maps(mode, setup.split, setup.work / "maps") for mode in ("shape", "crowd")
            }


def forward_cameras(setup):
    for share in (1, 0.5):
        folder = setup.work / f"cameras-{share}"
        tool("front_camera").main(setup.split, folder, share)
        map_areas(setup, folder)
        yield {"share": share} | score_maps("crowd", setup.split, setup.work / "maps")
