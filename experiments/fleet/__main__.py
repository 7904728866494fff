"""Measures alignment, learnt views, base map updates and the lane graph. Prints one JSON row for each case.

    python -m experiments.fleet [PART ...] [--split=FOLDER] [--seeds=0,1,2] [--workdir=FOLDER]

PART is one of poses, cameras, updates, lanes, exact_lanes, town, cost and commands; the default is all of
them. All but `town` need the real data. Pose errors, forward cameras and changes are simulated.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

from absl import flags

from csmap_jax.errors import CsmapWarning
from csmap_jax.runtime import enable_compile_cache
from experiments.fleet import cost, lanes, poses, town, updates
from experiments.fleet.runs import Setup
from experiments.launch import define_flags, parse_flags
from experiments.shared_tools import SHARED

PARTS = {
    "poses": poses.pose_errors,
    "cameras": poses.forward_cameras,
    "updates": updates.measure,
    "lanes": lanes.real_areas,
    "exact_lanes": lanes.exact_lines,
    "town": town.measure,
    "cost": cost.measure,
    "commands": cost.commands,
}


def main(argv):
    args = define_flags(argv)
    flags.DEFINE_string("split", str(SHARED / "data/nuscenes/val"), "A folder of areas.", args)
    flags.DEFINE_list("seeds", "0,1,2", "Of the simulated errors and changes.", args)
    flags.DEFINE_list("errors", "1,2,5", "Pose errors of the part `poses`, in metres.", args)
    flags.DEFINE_list("drives", "3,12,50", "Drives a road in the part `town`.", args)
    chosen = parse_flags(args, argv, __doc__)
    if unknown := set(chosen) - set(PARTS):
        sys.exit(f"error: unknown part {min(unknown)}: choose from {', '.join(PARTS)}")
    enable_compile_cache()
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", CsmapWarning)
        numbers = ([int(value) for value in values] for values in (args.seeds, args.errors, args.drives))
        setup = Setup(Path(args.split), Path(args.workdir or scratch), *numbers, args.config)
        for part in chosen or PARTS:
            for row in PARTS[part](setup):
                print(json.dumps({"part": part} | row), flush=True)


if __name__ == "__main__":
    main(sys.argv)
