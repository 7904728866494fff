"""Scaling in training: short runs of the denoiser with other widths, amounts of data and numbers of steps."""

import csmap_jax
from csmap_jax.config.training import resolve_training_config
from csmap_jax.prior.store import describe_prior
from experiments.studies.figures import panels, plot
from experiments.studies.maps import NO_STEPS
from experiments.studies.tiles import Bench

_BLEND_THRESHOLD = 0.3  # a blend of starts that disagree is fainter than any of them


def training(run):
    """Each is scored by its held-out loss, and by how it completes the bench's hidden cells."""
    bench = Bench(run)
    sweeps = {
        "width": run.sweep.widths,
        "tile spacing": run.sweep.tile_spacings,
        "steps": run.sweep.training_steps,
    }
    middle = {name: values[len(values) // 2] for name, values in sweeps.items()}

    def measure(labels):
        width, spacing, steps = labels.values()
        changes = {"prior.denoiser": {"width": width, "mlp_width": 8 * width // 3}, "denoiser.steps": steps}
        data = {"spacing": spacing, "folder": run.config.training.data.folder or str(run.workdir / "tiles")}
        folder = run.folder("priors", labels)
        prior = csmap_jax.train(
            folder, config=resolve_training_config(run.config.training, changes | {"data": data})
        )
        summary = describe_prior(folder / "prior")["history"][-1]
        scores = bench.scores_of(bench.solve(run.settings(NO_STEPS), prior), _BLEND_THRESHOLD)
        return {
            "training loss": summary["train_loss"],
            "held-out loss": summary.get("validation_loss"),
        } | scores

    figure, grid = panels(2, len(sweeps))
    rows = {}
    for column, (name, values) in zip(grid.T, sweeps.items(), strict=True):
        own = [run.row(labels, measure, labels) for labels in (middle | {name: value} for value in values)]
        rows |= {tuple(row[key] for key in sweeps): row for row in own}
        for axes, score in zip(column, ("held-out loss", "hidden"), strict=True):
            plot(axes, own, name, score)
    return list(rows.values()), figure
