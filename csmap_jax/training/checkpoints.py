"""Orbax checkpoints of the training state and of the position in the data."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp

from csmap_jax.errors import CsmapError
from csmap_jax.training.step import TrainState

FORMAT_VERSION = 2  # Version 1 lacks the last two fields of `Progress`.


@dataclass
class Progress:
    position: int = 0  # examples read so far, by all hosts
    seconds: float = 0.0
    # A denoiser only fits the latents that it was trained on, so its checkpoints identify them.
    latent_scale: float = 0.0
    encoder_signature: list[float] = field(default_factory=list)


class Checkpoints:
    """One host's access to a stage's checkpoints. Saving is atomic, and runs in the background."""

    def __init__(self, folder: Path):
        host = jax.process_index()
        # The state is replicated, so one host can save all of it without waiting for the others.
        alone = ocp.options.MultiprocessingOptions(
            primary_host=host, active_processes={host}, barrier_sync_key_prefix=f"host{host}"
        )
        folder.mkdir(parents=True, exist_ok=True)
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, cleanup_tmp_directories=True, create=False, multiprocessing_options=alone
        )
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)

    def restore(self, fresh: TrainState) -> tuple[TrainState, Progress]:
        """The latest state as NumPy arrays, or `fresh` if none was saved."""
        step = self._manager.latest_step()
        if step is None:
            return fresh, Progress()
        where = f"checkpoint {step} in {self._manager.directory}"
        try:
            wanted = ocp.args.Composite(progress=ocp.args.JsonRestore())
            progress = self._manager.restore(step, args=wanted).progress
            if (version := progress.pop("format_version")) not in range(1, FORMAT_VERSION + 1):
                raise CsmapError(
                    f"{where} has format version {version}, and this csmap reads up to {FORMAT_VERSION}"
                )
            wanted = ocp.args.Composite(state=ocp.args.StandardRestore(jax.tree.map(np.asarray, fresh)))
            state = self._manager.restore(step, args=wanted).state
        except (KeyError, OSError, ValueError) as error:
            raise CsmapError(f"{where} is damaged, or was made with another optimiser: {error}") from error
        return jax.tree.map(np.asarray, state), Progress(**progress)

    def save(self, step: int, state: TrainState, progress: Progress) -> None:
        record = ocp.args.JsonSave({"format_version": FORMAT_VERSION, **asdict(progress)})
        # A copy, since the next step reuses the device's buffers while this is being written.
        arrays = ocp.args.StandardSave(jax.tree.map(np.array, jax.device_get(state)))
        self._manager.save(step, args=ocp.args.Composite(state=arrays, progress=record))

    def wait(self) -> None:
        self._manager.wait_until_finished()

    def close(self) -> None:
        self._manager.close()
