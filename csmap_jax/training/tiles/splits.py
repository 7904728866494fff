"""Geographic splits, and the check that keeps training away from evaluation areas."""

import zlib
from collections.abc import Sequence

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.records import VectorMap

_GAP = 10.0  # metres left between the splits
_BLOCK = 200.0
_KNOWN_BESIDE_LINES = 5.0


def known_area(hd_map: VectorMap) -> shapely.Geometry:
    """The `known` polygons. In a map that has none, only the ground close to its lines is known."""
    if hd_map.areas.get("known"):
        return shapely.union_all(shapely.make_valid(np.array(hd_map.areas["known"], object)))
    lines = [shapely.LineString(line.points) for line in hd_map.lines]
    return shapely.union_all(shapely.buffer(np.array(lines, object), _KNOWN_BESIDE_LINES, quad_segs=2))


def split_areas(hd_map: VectorMap, held_out: Sequence[str], share: float) -> dict[str, shapely.Geometry]:
    """Validation takes the `held_out` boxes ("city:x0,y0,x1,y1") and a `share` of the 200 m blocks."""
    known = known_area(hd_map)
    boxes = [box for city, box in map(_parse_box, held_out) if city == (hd_map.city or "")]
    if share and hd_map.lines:
        blocks = np.unique(np.concatenate([line.points for line in hd_map.lines]) // _BLOCK, axis=0)
        shuffled = sorted(blocks, key=lambda block: zlib.crc32(block.tobytes()))
        chosen = shuffled[: int(share * len(blocks))]
        boxes += [shapely.box(*block * _BLOCK, *(block + 1) * _BLOCK) for block in chosen]
    validation = shapely.union_all(boxes)
    return {"train": known - validation.buffer(_GAP, join_style="mitre"), "validation": known & validation}


def refuse_overlap(
    tile_known: shapely.Geometry,
    pose: Float[np.ndarray, "3"],
    source: str,
    areas: dict[str, shapely.Geometry],
) -> None:
    """`areas` are the evaluation areas of the tile's city, by name."""
    for name, area in areas.items():
        if area.intersects(tile_known):
            raise CsmapError(
                f"{source}: the training tile at ({pose[0]:.0f}, {pose[1]:.0f}) touches the evaluation area "
                f"{name}. Cut that area out of the map's `known` polygons, or list it in data.held_out"
            )


def _parse_box(text: str) -> tuple[str, shapely.Polygon]:
    city, _, numbers = text.rpartition(":")
    try:
        x0, y0, x1, y1 = map(float, numbers.split(","))
    except ValueError:
        raise CsmapError(f"data.held_out takes entries like city:x0,y0,x1,y1, not {text!r}") from None
    return city, shapely.box(x0, y0, x1, y1)
