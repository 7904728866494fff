"""Settings of how `csmap eval` scores results."""

from csmap_jax.config.schema import BadSetting, Section, setting


class EvaluationSettings(Section):
    """The cell sizes are the paper's, and the thresholds MapTR's."""

    single_cell: float = setting(0.2, "Cell size for maps of single drives, in metres.", within=(0.02, 10))
    crowd_cell: float = setting(100 / 256, "Cell size for crowdsourced maps, in metres.", within=(0.02, 10))
    chamfer_thresholds: tuple[float, ...] = setting((0.5, 1.0, 1.5), "Thresholds of Chamfer AP, in metres.")

    def check(self) -> None:
        if not min(self.chamfer_thresholds, default=0) > 0:
            raise BadSetting("chamfer_thresholds", "one or more positive distances")
