"""Compares methods on the same ground, with standard errors by the jackknife."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from csmap_jax.evaluation.map_iou import world_cells
from csmap_jax.evaluation.tile_scores import REGIONS, Counts, mean_iou
from csmap_jax.records import Drive, VectorMap

_BLOCK = 100.0  # metres: the side of the squares that count as independent samples


def block_counts(
    found: VectorMap, truth: VectorMap, drives: Sequence[Drive], classes: Sequence[str], cell: float
) -> dict[complex, Counts]:
    """The counts of `csmap eval`'s crowd protocol, for each square of ground."""
    counts: defaultdict[complex, Counts] = defaultdict(lambda: np.zeros((len(REGIONS), len(classes), 2)))
    for index, name in enumerate(classes):
        centres, ours, theirs, seen = world_cells(found, truth, name, drives, cell)
        blocks = centres // _BLOCK @ [1, 1j]
        regions, kinds = np.stack([seen > 0, seen == 0, seen >= 0]), np.c_[ours & theirs, ours | theirs]
        for block in np.unique(blocks):
            counts[block][:, index] = regions[:, blocks == block] @ kinds[blocks == block].astype(float)
    return dict(counts)


def compare(counts: Mapping[str, Mapping[object, Counts]], baseline: str) -> dict[str, dict[str, dict]]:
    """Each method's scores by region, from its counts in each sample, such as a tile or a square of ground.

    `gain` is the mIoU less the baseline's. Its error is paired: each sample is left out of both at once.
    With fewer than two samples, errors are None.
    """
    samples = list(dict.fromkeys(sample for own in counts.values() for sample in own))
    empty = 0 * next(one for own in counts.values() for one in own.values())
    tables = {name: np.stack([own.get(sample, empty) for sample in samples]) for name, own in counts.items()}
    # A row for all samples, then one without each.
    scores = {name: mean_iou(table.sum(0) - np.r_[empty[None], table]) for name, table in tables.items()}

    def entry(name: str, region: int) -> dict:
        own, cells = scores[name][:, region], tables[name].sum(0)[region].tolist()
        gain = own - scores[baseline][:, region]
        return {
            "miou": float(own[0]),
            "error": _error(own),
            "gain": float(gain[0]),
            "gain_error": _error(gain),
            "ious": [100 * both / either if either else None for both, either in cells],
        }

    return {name: {region: entry(name, index) for index, region in enumerate(REGIONS)} for name in counts}


def _error(replicates: Float[np.ndarray, "replicates"]) -> float | None:
    return float(replicates[1:].std() * np.sqrt(len(replicates) - 2)) if len(replicates) > 2 else None
