"""Settings of vector mapping and of the voting baseline."""

from dataclasses import replace
from typing import Any

from ml_collections import ConfigDict

from csmap_jax.config.schema import BadSetting, Section, setting


class EvidenceSettings(Section):
    """The grids that count detections and views."""

    cell: float = setting(0.25, "Side of a grid cell, in metres.", within=(0.05, 2))
    smoothing: float = setting(
        0.4, "Sigma of the votes' blur, in metres. 0 counts plain votes.", within=(0, 2)
    )
    prior: float = setting(0.02, "Background count that every cell starts with, in frames.", within=(0, 100))

    def check(self) -> None:
        if self.smoothing and not 0.8 * self.cell <= self.smoothing <= 4 * self.cell:
            raise BadSetting("smoothing", "0, or 0.8 to 4 times vector.evidence.cell")


class AssociationSettings(Section):
    """How foreground cells are grouped into instances."""

    alpha: float = setting(
        0.3, "A cell is foreground where class count > alpha x background count.", within=(0.01, 100)
    )
    core_alpha: float = setting(
        0.4, "A stricter alpha, which `min_core` of an instance must pass.", within=(0, 100)
    )
    min_core: float = setting(3.0, "Metres of an instance that must pass `core_alpha`.", within=(0, 1000))
    lone_frame: float = setting(
        0.5, "Factor on both alphas where only one frame covered the ground.", within=(0.01, 1)
    )
    min_length: float = setting(4.0, "Shortest line kept, in metres.", within=(0, 1000))
    max_gap: float = setting(
        5.0, "Longest gap bridged between ends that face each other, in metres.", within=(0, 50)
    )
    min_separation: float = setting(
        1.0, "Of two parallel lines closer than this (m), the weaker is dropped.", within=(0, 5)
    )
    ghost_separation: float = setting(
        2.2, "The same distance, for lines that few frames detected together.", within=(0, 5)
    )
    reach: float = setting(
        1.2, "Furthest that an instance's cells lie from its ridge, in metres.", within=(0.3, 10)
    )


class CrossingSettings(Section):
    """How crossing outlines are fused."""

    min_overlap: float = setting(0.33, "IoU above which two outlines are one crossing.", within=(0.01, 0.99))
    min_share: float = setting(
        0.35, "Share of the covering frames that must detect a crossing.", within=(0, 1)
    )
    min_quadrilateral_fit: float = setting(
        0.75, "IoU above which an outline becomes a quadrilateral. 1 keeps all free-form.", within=(0, 1)
    )


class LandmarkSettings(Section):
    """The robust Chebyshev fit of each instance."""

    piece_length: float = setting(24.0, "Length of one Chebyshev piece, in metres.", within=(3, 100))
    max_order: int = setting(6, "Highest polynomial order.", within=(1, 10))
    length_per_order: float = setting(
        1.5, "Metres of length that a piece needs for each order.", within=(0.1, 100)
    )
    tolerance: float = setting(
        0.08, "The order stops rising once the fit is this close to the ridge (m).", within=(0, 10)
    )
    truncation: float = setting(
        1.5, "The threshold c of truncated least squares, in metres.", within=(0.01, 100)
    )
    growth: float = setting(1.4, "Factor on GNC's mu in each iteration.", within=(1.01, 4))
    max_iterations: int = setting(50, "Most GNC iterations.", within=(1, 1000))
    chamfer_truncation: float = setting(
        2.0, "Cap on Chamfer distances between observations, in metres.", within=(0.1, 100)
    )


class VectorSettings(Section):
    """Vector mapping."""

    min_score: float = setting(0.0, "Detections that score less are ignored.", within=(0, 1))
    score_power: float = setting(1.5, "A detection's weight is its score to this power.", within=(0, 10))
    half_weight_range: tuple[float, ...] = setting(
        (12.0, 8.0),
        "Metres ahead and aside at which a vote's weight halves. Empty: no weighting by range.",
        within=(1, 1e9),
    )
    stop_radius: float = setting(
        2.0, "A drive's frames this close together (m) share one vote.", within=(0, 100)
    )
    anchor: tuple[float, ...] = setting(
        (), "x, y of one cell's centre. Empty: the earliest frame's position.", within=(-1e8, 1e9)
    )
    most_frames: int = setting(
        3000, "Most frames that a region's lines are fitted to. All frames are counted.", within=(2, 1e12)
    )
    evidence: EvidenceSettings = EvidenceSettings()
    association: AssociationSettings = AssociationSettings()
    crossings: CrossingSettings = CrossingSettings()
    landmarks: LandmarkSettings = LandmarkSettings()

    def check(self) -> None:
        for name in ("half_weight_range", "anchor"):
            if len(getattr(self, name)) not in (0, 2):
                raise BadSetting(name, "empty, or two numbers")


class GridSettings(Section):
    """The grid-voting baseline."""

    cell: float = setting(0.5, "Side of a grid cell, in metres.", within=(0.05, 2))
    min_score: float = setting(0.4, "Detections that score less are ignored.", within=(0, 1))
    alpha: float = setting(
        0.5, "A cell is foreground where class count > alpha x background count.", within=(0.01, 100)
    )
    min_length: float = setting(1.0, "Shortest line kept, in metres.", within=(0, 1000))


def plain_votes(cell: float, min_score: float) -> dict[str, Any]:
    """Changes to the `vector` group that give every frame one equal vote in each cell."""
    return {
        "min_score": min_score,
        "score_power": 0.0,
        "half_weight_range": (),
        "stop_radius": 0.01,  # but a parked car still votes only once
        "evidence": {"cell": cell, "smoothing": 0.0, "prior": 0.0},
    }


def with_plain_votes(settings: VectorSettings, grid: GridSettings) -> VectorSettings:
    """The settings under which the baseline counts its evidence."""
    changes = plain_votes(grid.cell, grid.min_score)
    changes["evidence"] = EvidenceSettings(**changes["evidence"])
    return replace(settings, **changes)


def paper() -> dict[str, Any]:
    # The paper states alpha, c and GNC's schedule. It gives neither a cell size nor a score threshold.
    association = {
        "alpha": 0.5,
        "core_alpha": 0.0,
        "min_core": 0.0,
        "lone_frame": 1.0,
        "max_gap": 0.0,
        "min_separation": 0.0,
        "ghost_separation": 0.0,
    }
    return {
        "vector": plain_votes(cell=0.5, min_score=0.4)
        | {
            "association": association,
            "crossings": {"min_share": 1 / 3, "min_quadrilateral_fit": 1.0},
            "landmarks": {"tolerance": 0.0, "truncation": 1.5, "growth": 1.4, "max_iterations": 50},
        }
    }


def check(config: ConfigDict) -> None:
    VectorSettings.of(config.vector, "vector.")
    GridSettings.of(config.grid, "grid.")
