"""A run's folder, which may be a URL. Only the first host writes to it."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import jax

from csmap_jax.formats import remote
from csmap_jax.formats.destination import Destination
from csmap_jax.formats.remote import PathLike

STAGES = ("autoencoder", "decoder", "denoiser")
_UPLOADED = "uploaded"  # the file that marks a checkpoint at a URL as complete


@dataclass(frozen=True)
class Workdir:
    """Training works in `local`. If there is a `url`, results are copied there as they are made."""

    local: Path
    url: str = ""

    def __str__(self) -> str:
        return self.url or str(self.local)

    def checkpoint_steps(self, stage: str) -> list[int]:
        return sorted(int(path.name) for path in (self.local / stage).glob("*") if path.name.isdecimal())

    def write(self, name: str, content: bytes) -> None:
        """Replaces a file at the top, unless it is not csmap's or has been edited."""
        if jax.process_index() == 0:
            with Destination(self.local).writing() as stage:
                (stage / name).write_bytes(content)
            if self.url:
                remote.upload(self.local / name, f"{self.url}/{name}")

    def publish(self, folder: str, *, last: str = "") -> None:
        """Copies a sub-folder to the URL, if there is one."""
        if self.url and jax.process_index() == 0:
            remote.upload(self.local / folder, f"{self.url}/{folder}", last=last)

    def publish_checkpoint(self, stage: str, step: int, earlier: list[int]) -> None:
        """Copies a finished checkpoint, then removes those of the `earlier` steps that are no longer kept."""
        if self.url and jax.process_index() == 0:
            remote.remove(f"{self.url}/{stage}/{step}")  # A killed run may have left part of it.
            (self.local / stage / str(step) / _UPLOADED).touch()
            self.publish(f"{stage}/{step}", last=_UPLOADED)
            for old in set(earlier) - set(self.checkpoint_steps(stage)):
                remote.remove(f"{self.url}/{stage}/{old}")


@contextmanager
def open_workdir(location: PathLike) -> Iterator[Workdir]:
    if not remote.is_url(location):
        yield Workdir(Path(location))
        return
    with tempfile.TemporaryDirectory(prefix="csmap-") as scratch:
        workdir = Workdir(Path(scratch), str(location).rstrip("/"))
        for name in ("config.json", *STAGES):
            remote.download(f"{workdir.url}/{name}", workdir.local / name)
        for stage in STAGES:
            for folder in (workdir.local / stage).glob("*"):
                if not (folder / _UPLOADED).exists():
                    shutil.rmtree(folder)
        yield workdir
