"""`csmap detect`: camera images in, drives out."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from tqdm import tqdm

from csmap_jax.config import ConfigSource, load_settings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.cameras import read_camera_frames
from csmap_jax.formats.destination import Destination
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.parsing.values import some
from csmap_jax.formats.remote import PathLike
from csmap_jax.formats.sd_map import read_sd_map
from csmap_jax.prior.detection import detect_drive
from csmap_jax.prior.model import Prior
from csmap_jax.prior.store import load_prior
from csmap_jax.records import Drive


def detect(
    folder: PathLike,
    out: PathLike | None = None,
    *,
    model: PathLike | Prior,
    scenes: Sequence[str] = (),
    sd_map: PathLike | None = None,
    config: ConfigSource = None,
) -> list[Drive]:
    """Detects map lines in the key frames of a nuScenes folder, and returns a drive for each scene.

    Args:
        folder: The download, which holds `samples/` and one folder of tables, or that folder of tables.
        out: A .jsonl file to write the drives to.
        model: A trained camera model, or its folder or URL.
        scenes: The names of the scenes to run on. Empty means all.
        sd_map: Road centre lines in the poses' metres, as a condition. The scenes must be of one city.
        config: Settings, of which `detection` is used.
    """
    if out is not None and Path(out).suffix.lower() != ".jsonl":
        raise CsmapError(f"--out must name a .jsonl file, not {out}")
    destination = None if out is None else Destination(Path(out).parent, [Path(out).name], inputs=[sd_map])
    settings, frames = load_settings(config).detection, read_camera_frames(folder)
    chosen = {name: list(group) for name, group in groupby(frames, lambda frame: frame.drive)}
    scenes = [scenes] if isinstance(scenes, str) else scenes
    if unknown := [name for name in scenes if name not in chosen]:
        raise CsmapError(f"{folder} has no scene {unknown[0]}: it has {some(list(chosen), 5)}")
    groups = [group for name, group in chosen.items() if name in scenes or not scenes]
    if sd_map is not None and len({group[0].city for group in groups}) > 1:
        raise CsmapError("an SD map is of one city, and these scenes are of several: choose with --scenes")
    prior = model if isinstance(model, Prior) else load_prior(model)
    roads = () if sd_map is None else read_sd_map(sd_map)
    progress = tqdm(groups, "Detecting", unit="scene", leave=False, disable=None, delay=1)
    detected = (detect_drive(prior, group, settings, roads) for group in progress)
    if not (drives := [drive for drive in detected if len(drive.times)]):
        raise CsmapError(f"{folder}: no image could be used. Its samples/ must lie beside the tables' folder")
    if out is not None and destination is not None:
        with destination.writing() as stage:
            write_drives(stage / Path(out).name, drives)
    return drives
