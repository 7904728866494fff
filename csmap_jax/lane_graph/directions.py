"""Gives each lane its direction."""

from collections.abc import Sequence

from csmap_jax.lane_graph.tracing import Strand, turned_round


def directed_lanes(lanes: Sequence[Strand]) -> list[Strand]:
    return [lane if lane[:, 4].sum() > 0 else turned_round(lane) for lane in lanes]
