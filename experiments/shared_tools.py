"""The independent scorers and data generators that come with the real data, as modules."""

import contextlib
import functools
import hashlib
import importlib.util
import io
import json
import os
import sys
from pathlib import Path

import shapely

SHARED = Path(os.environ.get("CSMAP_SHARED", Path(__file__).resolve().parents[2] / "shared"))


@functools.cache
def tool(name):
    if name != "score_map":
        _map_scorer()
    path = SHARED / "tools" / f"{name}.py"
    if not path.is_file():
        raise SystemExit(f"{path} is missing: put the real data in ../shared, or set CSMAP_SHARED")
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module  # The other tools import `score_map`.
    spec.loader.exec_module(module)
    return module


def areas_of(split):
    areas = sorted(path.parent for path in Path(split).glob("*/truth.geojson"))
    if not areas:
        raise SystemExit(f"no <area>/truth.geojson under {split}")
    return areas


def score_maps(mode, split, out):
    """mIoU by region of each `out/<area>/map.geojson`, as `score_map.py MODE SPLIT OUT` prints it."""
    scorer = _map_scorer()
    tables = [
        scorer.score(mode, scorer.read_map(Path(out, name, "map.geojson")), *case)
        for name, *case in scorer.cases(mode, split)
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        return scorer.report(tables)


def printed_scores(function, *arguments):
    """The JSON on the last line that a tool's function prints."""
    with contextlib.redirect_stdout(io.StringIO()) as text:
        function(*arguments)
    return json.loads(text.getvalue().splitlines()[-1])


@functools.cache
def _map_scorer():
    """`score_map.py`, with a cache of the cells that the frames cover, which take most of its time."""
    scorer, filled = tool("score_map"), {}
    fill = scorer.Grid.fill

    def cached_fill(grid, polygons):
        key = (
            *grid.origin,
            grid.cell,
            grid.shape,
            hashlib.sha256(b"".join(shapely.to_wkb(polygons))).digest(),
        )
        if key not in filled:
            filled[key] = fill(grid, polygons).astype("uint16")
        return filled[key]

    scorer.Grid.fill = cached_fill
    return scorer
