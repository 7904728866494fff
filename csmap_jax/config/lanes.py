"""Settings of the lane graph, and of the paper's centerlines from vehicle tracks."""

from typing import Any, Literal

from csmap_jax.config.schema import BadSetting, Section, setting

_POSITIVE = (1e-9, 1e12)


class ConfidenceSettings(Section):
    """The confidence of a track."""

    observed_weight: float = setting(0.2, "Weight of the share of fixes that were observed.", within=(0, 1))
    heading_weight: float = setting(0.3, "Weight of heading consistency.", within=(0, 1))
    smoothness_weight: float = setting(0.5, "Weight of smoothness.", within=(0, 1))

    def check(self) -> None:
        if not self.observed_weight + self.heading_weight + self.smoothness_weight:
            raise BadSetting("observed_weight", "above zero, as the three weights cannot all be zero")


class ClusteringSettings(Section):
    """Weighted k-medoids."""

    distance: Literal["cdtw", "frechet"] = setting("cdtw", "The distance between tracks.")
    k: int = setting(25, "The number of medoids.", within=(1, 1e12))
    weighting: Literal["confident", "harmonic"] = setting(
        "confident", "How confidences weigh distances. `harmonic` is the paper's."
    )


class SelectionSettings(Section):
    """Which movements through a junction become links."""

    by_lanes: bool = setting(
        True, "Select by entry and exit lanes. False keeps every cluster that NMS leaves, as in the paper."
    )
    nms_distance: float = setting(1.5, "NMS threshold, in metres.", within=(0, 100))
    link_cost: float = setting(
        1.0,
        "The log-likelihood that a link must gain. 0 keeps nearly every driven movement.",
        within=(0, 1e6),
    )


class RefinementSettings(Section):
    """Kinematic refinement by AL-iLQR."""

    backend: Literal["csmap", "trajax", "none"] = setting("csmap", "The solver. `none` keeps the medoids.")
    control_weight: float = setting(
        3.0, "Weight of the squared controls: acceleration and steering rate.", within=_POSITIVE
    )
    wheelbase: float = setting(2.7, "The bicycle's wheelbase, in metres.", within=_POSITIVE)
    max_steering: float = setting(
        0.6,
        "Steering limit, in radians. The curvature limit is tan(max_steering) / wheelbase.",
        within=(0.01, 1.4),
    )
    speed_weight: float = setting(
        0.3, "Weight of the deviation from 5 m/s. The paper has no such cost.", within=(0, 1e12)
    )


class LaneSettings(Section):
    """Tracks, and the links and routes that are made of them."""

    method: Literal["medoids", "kmeans", "flowmap"] = setting(
        "medoids", "The paper's k-medoids, or one of its baselines."
    )
    max_gap: float = setting(
        50.0, "A track is cut where two fixes are further apart, in metres.", within=_POSITIVE
    )
    max_jump: float = setting(
        1.5, "A fix this far from its predicted position is an outlier, in metres.", within=_POSITIVE
    )
    most_passes: int = setting(
        100,
        "Where over twice as many tracks pass, a weighted sample of about this many is used. 0 uses all.",
        within=(0, 1e9),
    )
    square_size: float = setting(
        500.0, "Lanes are looked for in squares of this side, in metres.", within=(100, 1e9)
    )
    region_radius: float = setting(
        90.0, "Forks and merges this close to a junction share its routes, in metres.", within=(0, 1000)
    )
    join_fragments: bool = setting(True, "Link two lanes if broken tracks together cover the way.")
    confidence: ConfidenceSettings = ConfidenceSettings()
    clustering: ClusteringSettings = ClusteringSettings()
    selection: SelectionSettings = SelectionSettings()
    refinement: RefinementSettings = RefinementSettings()


class LaneGraphSettings(Section):
    """The lane graph. Its tracks and junction links are set in `lanes`."""

    model: Literal["nuscenes", "open"] = setting(
        "nuscenes", "The weights of the cross-section model. Only `open` allows commercial use."
    )
    driving_side: Literal["auto", "right", "left"] = setting(
        "auto", "The side that traffic keeps to. `auto` takes the one that explains the traffic better."
    )


def paper() -> dict[str, Any]:
    return {
        "lanes": {
            "join_fragments": False,
            "clustering": {"weighting": "harmonic"},
            "selection": {"by_lanes": False, "nms_distance": 3.0},
            "refinement": {"control_weight": 10.0, "speed_weight": 0.0},
        }
    }
