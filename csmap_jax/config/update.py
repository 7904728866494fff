"""Settings of updating a base map, and of letting newer drives replace older ones."""

from csmap_jax.config.schema import BadSetting, Section, setting
from csmap_jax.records import CLASSES


class LikelihoodSettings(Section):
    """How much the detections along a line say about it."""

    frame_correlation: float = setting(
        0.5, "Correlation between the errors of one drive's frames at one place.", within=(0, 1)
    )
    drive_correlation: float = setting(
        0.3, "Correlation between the errors of different drives at one place.", within=(0, 1)
    )
    correlation_length: float = setting(
        4.0, "Metres of a line that count as one independent observation.", within=(1, 100)
    )
    prior_length: float = setting(
        200.0, "Weight of the built-in miss and false rates, in metres of observed line.", within=(1, 1e9)
    )


class CostSettings(Section):
    """The prior against a change, as negative log-odds. Higher costs give fewer, surer changes."""

    removal: tuple[float, ...] = setting(
        (1.0, 2.5, 2.0),
        "Cost of removing one correlation length of crossing, divider and boundary.",
        within=(0, 1e3),
    )
    addition: tuple[float, ...] = setting((2.0, 2.0, 1.0), "The same for adding it.", within=(0, 1e3))
    move: tuple[float, ...] = setting((0.5, 1.0, 1.0), "The same for moving it.", within=(0, 1e3))
    cut: float = setting(8.0, "Cost of each end of a change that lies inside a line.", within=(0, 1e3))
    end: float = setting(1.0, "The same for one that lies at the end of a base line.", within=(0, 1e3))
    open_end: float = setting(7.0, "Cost of each end of a new line that joins nothing.", within=(0, 1e3))
    meeting: float = setting(
        6.0, "Gain for each end of a moved line that meets another line.", within=(0, 1e3)
    )
    together: float = setting(3.0, "Gain for moving by the same shift as a line nearby.", within=(0, 1e3))

    def check(self) -> None:
        for name in ("removal", "addition", "move"):
            if len(getattr(self, name)) != len(CLASSES):
                raise BadSetting(name, f"one number for each of {', '.join(CLASSES)}")


class RecencySettings(Section):
    """When newer drives replace older ones. This applies with or without a base map."""

    min_drives: int = setting(
        3, "Newer drives that must agree before older ones are set aside. 0 turns it off.", within=(0, 100)
    )
    min_gap: float = setting(
        21_600.0, "Seconds by which the newer drives must be newer, on average.", within=(0, 1e12)
    )
    cost: float = setting(
        1.0,
        "Log-likelihood that a change must gain, besides the log of the number of drives.",
        within=(0, 1e3),
    )
    min_length: float = setting(6.0, "Shortest stretch of line that can change, in metres.", within=(0, 1e3))


class UpdateSettings(Section):
    """Updating a base map."""

    separation: float = setting(
        1.5, "A new line this close (m) to a base line of its class is that line.", within=(0.5, 5)
    )
    max_shift: float = setting(4.0, "Furthest that a line is taken to have moved, in metres.", within=(0, 10))
    min_agreement: float = setting(
        0.4, "The base map is refused if the drives confirm less of what they saw of it.", within=(0, 1)
    )
    min_lane_width: float = setting(
        2.2, "A change that would narrow a Lanelet2 lane below this (m) is left out.", within=(0, 10)
    )
    likelihood: LikelihoodSettings = LikelihoodSettings()
    costs: CostSettings = CostSettings()
    recency: RecencySettings = RecencySettings()
