"""A prior on disk: `prior.json` and `weights.safetensors`. Loading runs no pickle."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.prior.model import Prior, empty_prior, weights_of, with_weights
from csmap_jax.prior.spec import PriorSpec

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent / "shipped"
_FORMAT = "csmap-prior"


def save_prior(folder: PathLike, prior: Prior, history: list[Mapping[str, Any]] | None = None) -> None:
    """Stores weights in float16. `history` says how they were trained, one entry a run."""
    data = safetensors.numpy.save({name: np.asarray(w, np.float16) for name, w in weights_of(prior).items()})
    description = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "sha256": hashlib.sha256(data).hexdigest(),
        "prior": dataclasses.asdict(prior.spec),
        "history": history or [],
    }
    with staged(Path(folder)) as stage:
        (stage / "weights.safetensors").write_bytes(data)
        (stage / "prior.json").write_text(json.dumps(description, indent=1) + "\n", encoding="utf-8")


def describe_prior(folder: PathLike | None = None) -> dict[str, Any]:
    """The contents of `prior.json`, once its format is known to be readable."""
    path = _locate(folder) / "prior.json"
    if not path.is_file():
        raise CsmapError(
            f"{path.parent} is not a prior: it has no prior.json (training writes WORKDIR/prior)"
        )
    try:
        description = json.loads(path.read_bytes())
    except ValueError as error:
        raise CsmapError(f"{path} is damaged: {error}") from error
    if not isinstance(description, dict) or description.get("format") != _FORMAT:
        raise CsmapError(f"{path} does not describe a csmap prior")
    if (version := description.get("format_version")) != FORMAT_VERSION:
        raise CsmapError(
            f"{path} has format version {version}, and this csmap reads {FORMAT_VERSION}: upgrade it"
        )
    return description


def load_prior(folder: PathLike | None = None, *, mixed: bool = False) -> Prior:
    """The prior in `folder`, or the shipped one."""
    description, path = describe_prior(folder), _locate(folder) / "weights.safetensors"
    try:
        prior = empty_prior(PriorSpec.from_dict(description["prior"]), mixed=mixed)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise CsmapError(f"{path.with_name('prior.json')} is damaged: {error!r}") from error
    if not path.is_file():
        raise CsmapError(f"{path} is missing")
    data = path.read_bytes()
    if hashlib.sha256(data).hexdigest() != description.get("sha256"):
        raise CsmapError(f"{path} is damaged: its checksum is not the one in prior.json")
    try:
        stored = safetensors.numpy.load(data)
    except safetensors.SafetensorError as error:
        raise CsmapError(f"{path} is damaged: {error}") from error
    expected = {name: weight.shape for name, weight in weights_of(prior).items()}
    if misfits := set(expected.items()) ^ {(name, weight.shape) for name, weight in stored.items()}:
        raise CsmapError(f"{path} does not fit the model in prior.json, first at {min(misfits)[0]}")
    if not all(np.isfinite(weight).all() for weight in stored.values()):
        raise CsmapError(f"{path} holds weights that are not finite")
    return with_weights(prior, {name: jnp.asarray(w.astype(np.float32)) for name, w in stored.items()})


def _locate(folder: PathLike | None) -> Path:
    return SHIPPED if folder is None or folder == "shipped" else Path(folder)
