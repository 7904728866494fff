"""A prior on disk: `prior.json` and `weights.safetensors`. Loading runs no pickle."""

import dataclasses
import hashlib
import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
import safetensors.numpy

from csmap_jax.config.prior import PriorSpec
from csmap_jax.errors import CsmapError
from csmap_jax.formats import remote
from csmap_jax.formats.remote import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.prior.model import Prior, empty_prior, weights_of, with_weights

FORMAT_VERSION = 2
SHIPPED = Path(__file__).parent / "shipped"
NAMED = {name: SHIPPED / name for name in ("open", "nuscenes")}
DEFAULT = "open"
_FORMAT = "csmap-prior"
_NEW_IN_VERSION_2 = {"activation": "silu", "raster_head": False}  # as version 1 has them


def save_prior(folder: PathLike, prior: Prior, history: list[Mapping[str, Any]] | None = None) -> None:
    """Writes to a folder or URL, with weights in float16. `history` has an entry for each training stage."""
    if remote.is_url(folder):
        with tempfile.TemporaryDirectory() as scratch:
            save_prior(scratch, prior, history)
            remote.upload(Path(scratch), str(folder), last="prior.json")
        return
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
    """A prior's `prior.json`: its architecture and training history. `folder` is as for `load_prior`."""
    with remote.local_copy(_locate(folder)) as local:
        return _read_description(local / "prior.json")


def load_prior(folder: PathLike | None = None, *, mixed: bool = False) -> Prior:
    """The prior in a folder or at a URL, or one of the package's: "open" (the default) or "nuscenes".

    A prior's folder wins over a name. `mixed` turns on bfloat16 products.
    """
    with remote.local_copy(_locate(folder)) as local:
        return _read_weights(local / "weights.safetensors", _read_description(local / "prior.json"), mixed)


def _read_description(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise CsmapError(
            f"{path.parent} is not a prior: it has no prior.json. Give open, nuscenes, or a WORKDIR/prior"
        )
    try:
        description = json.loads(path.read_bytes())
    except ValueError as error:
        raise CsmapError(f"{path} is damaged: {error}") from error
    if not isinstance(description, dict) or description.get("format") != _FORMAT:
        raise CsmapError(f"{path} does not describe a csmap prior")
    if (version := description.get("format_version")) not in (1, FORMAT_VERSION):
        raise CsmapError(
            f"{path} has format version {version}, and this csmap reads up to {FORMAT_VERSION}: upgrade it"
        )
    return description


def _read_spec(description: Mapping[str, Any]) -> PriorSpec:
    """A stored prior must state every field, since defaults may change."""
    fields, values = dataclasses.asdict(PriorSpec()), dict(description["prior"])
    if description["format_version"] == 1:
        values["denoiser"] = {**values["denoiser"], **_NEW_IN_VERSION_2}
    values.setdefault("camera", fields["camera"])
    return PriorSpec.from_dict({part: {name: values[part][name] for name in fields[part]} for part in fields})


def _read_weights(path: Path, description: Mapping[str, Any], mixed: bool) -> Prior:
    try:
        prior = empty_prior(_read_spec(description), mixed=mixed)
    except (AttributeError, CsmapError, KeyError, TypeError, ValueError) as error:
        raise CsmapError(
            f"{path.with_name('prior.json')} is damaged: {type(error).__name__}: {error}"
        ) from error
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
    return with_weights(prior, jax.device_put({name: w.astype(np.float32) for name, w in stored.items()}))


def _locate(folder: PathLike | None) -> PathLike:
    if folder is None:
        return NAMED[DEFAULT]
    if folder not in NAMED:
        return folder
    # A folder named `nuscenes` is more often the data set than a prior.
    stored = any(Path(folder, name).exists() for name in ("prior.json", "weights.safetensors"))
    return folder if stored else NAMED[str(folder)]
