"""Orbax checkpoints of the training state and the place reached in the data."""

from dataclasses import asdict, dataclass
from pathlib import Path

import orbax.checkpoint as ocp

from csmap_jax.errors import CsmapError
from csmap_jax.training.step import TrainState

FORMAT_VERSION = 1


@dataclass
class Progress:
    position: int = 0  # examples read so far, by all hosts
    seconds: float = 0.0


class Checkpoints:
    """Saving is atomic, so a kill at any moment leaves the one before."""

    def __init__(self, folder: Path):
        options = ocp.CheckpointManagerOptions(max_to_keep=2, cleanup_tmp_directories=True)
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)

    def restore(self, fresh: TrainState) -> tuple[TrainState, Progress]:
        """The latest state, sharded like `fresh`, or `fresh` itself if none was saved."""
        step = self._manager.latest_step()
        if step is None:
            return fresh, Progress()
        where = f"checkpoint {step} in {self._manager.directory}"
        try:
            progress = self._manager.restore(
                step, args=ocp.args.Composite(progress=ocp.args.JsonRestore())
            ).progress
            if (version := progress.pop("format_version")) != FORMAT_VERSION:
                raise CsmapError(
                    f"{where} has format version {version}, and this csmap reads {FORMAT_VERSION}"
                )
            state = self._manager.restore(
                step, args=ocp.args.Composite(state=ocp.args.StandardRestore(fresh))
            ).state
        except (KeyError, OSError, ValueError) as error:
            raise CsmapError(f"{where} is damaged, or was made with another optimiser: {error}") from error
        return state, Progress(**progress)

    def save(self, step: int, state: TrainState, progress: Progress) -> None:
        record = ocp.args.JsonSave({"format_version": FORMAT_VERSION, **asdict(progress)})
        self._manager.save(step, args=ocp.args.Composite(state=ocp.args.StandardSave(state), progress=record))

    def close(self) -> None:
        self._manager.close()
