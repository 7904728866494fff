"""Recognises csmap's files where no ledger lists them, as with the results of version 0.1.

Such a file must have csmap's mark and layout, and must not have changed after the run that wrote it.
"""

import mmap
import re
from collections.abc import Callable
from pathlib import Path

MAP_SUFFIXES = (".geojson", ".osm", ".xodr")
BASE_MAP, LANELET2_BASE_MAP, CONVERTED = "a base map", "a base map in Lanelet2", "a converted map"
_XML = rb"<\?xml version='1.0' encoding='utf-8'\?>\n"
_MARKS = {
    "config.json": rb'\{\n  "(alignment|evaluation|files|csmap_version)": (?=.*\n  "outputs": \{\n)'
    rb".*\n  \}\n\}\n\Z"
    rb'|\{\n +"(autoencoder|prior)": \{\n.*"checkpoint_every"',  # a training run's
    **dict.fromkeys((".map-edition", ".centerlines-edition"), rb".{0,9}csmap_version"),
    **dict.fromkeys(("scores.json", "quality.json"), rb'\{\s*"csmap_version":'),
    ".geojson": rb'\{"type":"FeatureCollection","csmap_version":[^\n]*\[\n(\{"[^\n]*\},?\n)*+\n?\]\}\n\Z',
    ".jsonl": rb'\{"csmap_version":\d+,"drive":',
    ".osm": _XML + rb'<osm version="0.6" generator="csmap"',
    ".xodr": _XML + rb'<OpenDRIVE>\n  <header [^>]*vendor="csmap"',
    ".yaml": rb"projector_type: Local(Cartesian\nvertical_datum: WGS84\n.*)?\n\Z",
    ".csv": rb"drive,time,[^\n]*,dx,dy,dyaw,used\r\n",
    ".html": rb".{0,999}<title>csmap report</title>",
    ".png": rb".{0,99}Software\0(Matplotlib|csmap)",
    ".tif": rb'.*?<Item name="csmap_version">',
    ".xml": rb"<PAMDataset( />|><SRS>[^<]*</SRS></PAMDataset>)\Z",
}
_LONGEST_WRITE = 600.0  # seconds from a run's first file to its last
_LONGEST_COPY = 60.0


def made_from(path: Path, listed: Callable[[Path], bool]) -> str | None:
    """What survey the file holds, or "" for none. None if it is not csmap's, or seems to have been edited."""
    folder = path.parent
    pictures = [x for x in (folder / "map.png", folder / "centerlines.png") if _marked(x) and not listed(x)]
    pictures = [picture for picture in pictures if picture.with_suffix(".geojson").is_file()]
    if not pictures:  # Only `convert` and `eval` leave none.
        if path.suffix == ".yaml":
            return "" if _marked(path) and all(map(_marked, [*folder.glob("*.osm")] or [folder])) else None
        if not _marked(path) or path.suffix not in (*MAP_SUFFIXES, ".json", ".jsonl"):
            return None
        return CONVERTED if path.suffix in MAP_SUFFIXES else ""
    modified, changes = path.stat().st_mtime, folder / "changes.geojson"
    if path.name != "scores.json" and modified > _end_of_run(folder, pictures):
        return None
    updated = changes.is_file() and abs(changes.stat().st_mtime - modified) < _LONGEST_WRITE
    if _marked(path):
        return BASE_MAP if updated and path.name in ("map.geojson", "lanelet2.osm") else ""
    # An updated Lanelet2 map and its projector file keep the survey's own layout.
    patched = {"lanelet2.osm": LANELET2_BASE_MAP, "map_projector_info.yaml": ""}
    return patched.get(path.name) if updated else None


def _end_of_run(folder: Path, pictures: list[Path]) -> float:
    """Moving a file into place sets its ctime. A plain copy has no such trace, and takes a while itself."""
    last = max((picture.stat() for picture in pictures), key=lambda stat: stat.st_mtime)
    others = (path.stat() for path in folder.glob("*.*json"))
    if any(stat.st_ctime - stat.st_mtime > 0.05 for stat in others):
        return min(max(last.st_ctime, last.st_mtime), last.st_mtime + _LONGEST_WRITE)
    return last.st_mtime + _LONGEST_COPY


def _marked(path: Path) -> bool:
    mark = next((mark for ending, mark in _MARKS.items() if path.name.endswith(ending)), None)
    if mark is None or not path.is_file() or not path.stat().st_size:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return re.match(mark, content, re.DOTALL) is not None
