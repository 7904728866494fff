"""Settings of vector mapping and of the voting baseline."""

from dataclasses import replace
from typing import Any

from ml_collections import ConfigDict

from csmap_jax.config.schema import BadSetting, Section, setting


class EvidenceSettings(Section):
    """The grids that count detections and views."""

    cell: float = setting(0.25, "Side of a grid cell, in metres.", within=(0.05, 2))
    smoothing: float = setting(
        0.4, "Sigma of the votes' blur, in metres. 0: plain votes of scores from 0.4.", within=(0, 2)
    )

    def check(self) -> None:
        if self.smoothing and not 0.8 * self.cell <= self.smoothing <= 4 * self.cell:
            raise BadSetting("smoothing", "0, or 0.8 to 4 times vector.evidence.cell")


class AssociationSettings(Section):
    """How foreground cells are grouped into instances."""

    alpha: float = setting(
        0.3, "A cell is foreground where class count > alpha x background count.", within=(0.01, 100)
    )
    core_alpha: float = setting(0.4, "A stricter alpha, for `min_core` metres of a line.", within=(0, 100))
    min_core: float = setting(3.0, "Metres of an instance that must pass `core_alpha`.", within=(0, 1000))
    min_length: float = setting(
        4.0, "Shortest line kept (m). Less for a class of short detections.", within=(0, 1000)
    )
    reach: float = setting(1.2, "Furthest that a line's cells lie from its ridge (m).", within=(0.3, 10))
    min_separation: float = setting(
        1.0, "Of two parallel lines closer than this (m), the weaker is dropped.", within=(0, 5)
    )


class CrossingSettings(Section):
    """How outlines and areas, such as crossings, are fused."""

    min_share: float = setting(0.35, "Share of the covering frames that must detect a ring.", within=(0, 1))


class VectorSettings(Section):
    """Vector mapping."""

    score_power: float = setting(1.5, "A detection's weight is its score to this power.", within=(0, 10))
    half_weight_range: tuple[float, ...] = setting(
        (12.0, 8.0),
        "Metres ahead and aside at which a vote's weight halves. Empty: no weighting by range.",
        within=(1, 1e9),
    )
    as_published: bool = setting(
        False, "The paper's fit by CDTW and GNC, with no bridged gaps or quadrilaterals."
    )
    anchor: tuple[float, ...] = setting(
        (), "x, y of one cell's centre. Empty: the earliest frame's position.", within=(-1e8, 1e9)
    )
    most_frames: int = setting(
        3000, "Most frames that a region's crossings are fused from. Lines use all.", within=(2, 1e12)
    )
    evidence: EvidenceSettings = EvidenceSettings()
    association: AssociationSettings = AssociationSettings()
    crossings: CrossingSettings = CrossingSettings()

    def check(self) -> None:
        for name in ("half_weight_range", "anchor"):
            if len(getattr(self, name)) not in (0, 2):
                raise BadSetting(name, "empty, or two numbers")


class GridSettings(Section):
    """The grid-voting baseline."""

    cell: float = setting(0.5, "Side of a grid cell, in metres.", within=(0.05, 2))


def with_plain_votes(settings: VectorSettings, grid: GridSettings) -> VectorSettings:
    """The settings of the baseline, under which every frame has one equal vote in each cell."""
    evidence = EvidenceSettings(cell=grid.cell, smoothing=0.0)
    return replace(settings, score_power=0.0, half_weight_range=(), evidence=evidence)


def paper() -> dict[str, Any]:
    # The paper states alpha, c and GNC's schedule. It gives neither a cell size nor a score threshold.
    return {
        "vector": {
            "as_published": True,
            "score_power": 0.0,
            "half_weight_range": (),
            "evidence": {"cell": 0.5, "smoothing": 0.0},
            "association": {"alpha": 0.5, "min_core": 0.0, "min_separation": 0.0},
            "crossings": {"min_share": 1 / 3},
        }
    }


def check(config: ConfigDict) -> None:
    VectorSettings.of(config.vector, "vector.")
    GridSettings.of(config.grid, "grid.")
