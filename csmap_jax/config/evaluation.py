"""Settings of how `csmap eval` scores results."""

from csmap_jax.config.schema import Section, setting


class EvaluationSettings(Section):
    """The cell sizes are the paper's, and the thresholds MapTR's."""

    single_cell: float = setting(0.2, "Cell size for maps of single drives, in metres.")
    crowd_cell: float = setting(100 / 256, "Cell size for crowdsourced maps, in metres.")
    chamfer_thresholds: tuple[float, ...] = setting((0.5, 1.0, 1.5), "Thresholds of Chamfer AP, in metres.")
