"""Settings of the lane graph."""

from typing import Literal

from csmap_jax.config.schema import Section, setting


class LaneGraphSettings(Section):
    """The lane graph. Its tracks and junction links are set in `lanes`."""

    model: Literal["nuscenes", "open"] = setting(
        "nuscenes", "The weights of the cross-section model. Only `open` allows commercial use."
    )
    driving_side: Literal["auto", "right", "left"] = setting(
        "auto", "The side that traffic keeps to. `auto` takes the one that explains the traffic better."
    )
