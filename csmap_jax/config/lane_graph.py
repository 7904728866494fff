"""Settings of the lane graph."""

from typing import Literal

from csmap_jax.config.schema import BadSetting, Section, setting


class LaneGraphSettings(Section):
    """The lane graph of `csmap map --lanes`. Junction links also use the vehicle in `lanes.refinement`."""

    model: Literal["nuscenes", "open"] = setting(
        "nuscenes", "The weights of the cross-section model. Only `open` allows commercial use."
    )
    driving_side: Literal["auto", "right", "left"] = setting(
        "auto", "The side that traffic keeps to. `auto` takes the one that explains the traffic better."
    )
    start_probability: float = setting(
        0.55, "Probability of a lane that tracing needs to start it.", within=(0.01, 1)
    )
    keep_probability: float = setting(
        0.25, "Probability of a lane below which tracing ends it.", within=(0.01, 1)
    )
    max_gap: float = setting(
        40.0, "Longest gap that is bridged between two lanes in line, in metres.", within=(0, 200)
    )
    junction_reach: float = setting(
        20.0, "How far beyond its end a lane may meet a crossing lane, in metres.", within=(0, 100)
    )
    junction_margin: float = setting(
        7.0,
        "Metres before the first crossing lane at which a junction begins, unless a lane's lines go on.",
        within=(2, 30),
    )
    clearance: float = setting(
        1.0, "Distance that a junction link keeps from road boundaries, in metres.", within=(0, 3)
    )

    def check(self) -> None:
        if self.keep_probability > self.start_probability:
            raise BadSetting("keep_probability", "at most start_probability")
