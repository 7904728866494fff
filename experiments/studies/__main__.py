"""Runs one study, and writes `table.md`, `table.csv` and `figure.png`. Run again, it resumes.

python -m experiments.studies --config=configs/studies.py:NAME --workdir=DIR [--config.a.b=value ...]
"""

import sys
from pathlib import Path

from csmap_jax.errors import CsmapError
from csmap_jax.formats.staging import staged
from csmap_jax.runtime import enable_compile_cache, keep_freed_memory
from experiments.launch import define_flags, parse_flags
from experiments.studies import (
    bases,
    calibration,
    classes,
    confidence,
    global_map,
    lanes,
    maps,
    optimisation,
    overlap,
    training,
)
from experiments.studies.runs import Run

STUDIES = {
    study.__name__: study
    for study in (
        *(maps.single, maps.crowd, confidence.confidence, maps.sd_maps, maps.drives),
        *(optimisation.initial_map, optimisation.parameterisation, bases.bases, optimisation.sampler),
        *(optimisation.iterations, optimisation.starts, optimisation.batch, global_map.global_map),
        *(optimisation.estimators, calibration.calibration, classes.classes),
        *(lanes.centerlines, lanes.nms, lanes.tracks, lanes.regions, training.training, overlap.overlap),
    )
}


def main(argv):
    flags = define_flags(argv)
    if parse_flags(flags, argv, __doc__) or flags.config is None or not flags.workdir:
        sys.exit(f"usage: {__doc__.strip().splitlines()[-1]}")
    config, workdir = flags.config, Path(flags.workdir)
    if config.study not in STUDIES:
        raise CsmapError(f"unknown study {config.study!r}: choose from {', '.join(STUDIES)}")
    enable_compile_cache()
    run = Run(config, workdir)
    rows, figure = STUDIES[config.study](run)
    run.write_table(rows)
    with staged(workdir) as folder:
        figure.savefig(folder / "figure.png", dpi=110)
        (folder / "config.json").write_text(config.to_json_best_effort(indent=2))


if __name__ == "__main__":
    keep_freed_memory()
    try:
        main(sys.argv)
    except (CsmapError, OSError) as error:
        sys.exit(f"error: {error}")
