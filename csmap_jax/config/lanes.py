"""Settings of lane centerlines from vehicle tracks."""

from typing import Any, Literal

from csmap_jax.config.schema import BadSetting, Section, setting

_POSITIVE = (1e-9, 1e12)


class ConfidenceSettings(Section):
    """The confidence of a track."""

    observed_weight: float = setting(0.2, "Weight of the share of fixes that were observed.", within=(0, 1))
    heading_weight: float = setting(0.3, "Weight of heading consistency.", within=(0, 1))
    smoothness_weight: float = setting(0.5, "Weight of smoothness.", within=(0, 1))
    heading_degrees: float = setting(
        4.0, "A larger change of heading between samples is jitter, in degrees.", within=_POSITIVE
    )
    residual_scale: float = setting(
        0.2, "Mean Chebyshev fitting error at which smoothness is 1/e, in metres.", within=_POSITIVE
    )

    def check(self) -> None:
        if not self.observed_weight + self.heading_weight + self.smoothness_weight:
            raise BadSetting("observed_weight", "above zero, as the three weights cannot all be zero")


class ClusteringSettings(Section):
    """Weighted k-medoids."""

    distance: Literal["cdtw", "frechet"] = setting("cdtw", "The distance between tracks.")
    samples: int = setting(40, "Points along each track, for the distance.", within=(8, 512))
    k: int = setting(25, "Medoids in each round.", within=(1, 1e12))
    rounds: int = setting(
        8, "Most rounds. Each clusters the tracks that are near no medoid yet.", within=(1, 1e12)
    )
    radius: float = setting(
        1.5, "Distance within which a track is near a medoid, in metres.", within=_POSITIVE
    )
    sample_size: int = setting(1000, "Most tracks in one round's distance matrix.", within=(2, 10_000))
    weighting: Literal["confident", "harmonic"] = setting(
        "confident", "How confidences weigh distances. `harmonic` is the paper's."
    )


class SelectionSettings(Section):
    """Which clusters become routes."""

    by_lanes: bool = setting(
        True, "Select by entry and exit lanes. False gives plain NMS, largest cluster first."
    )
    nms_distance: float = setting(1.5, "NMS threshold, in metres.", within=(0, 100))
    lane_gap: float = setting(
        2.2, "Lateral distance below which two routes are in the same lane, in metres.", within=_POSITIVE
    )
    min_support: float = setting(
        2.0,
        "Tracks that a route needs. Half as many suffice between known lanes, or where tracks are few.",
        within=_POSITIVE,
    )
    turn_share: float = setting(
        0.3, "Share of a turn's traffic that the same turn into another lane needs.", within=(0, 1)
    )
    branch_share: float = setting(
        0.6, "The same share, for any other route that differs in one lane.", within=(0, 1)
    )


class RefinementSettings(Section):
    """Kinematic refinement by AL-iLQR."""

    backend: Literal["csmap", "trajax", "none"] = setting("csmap", "The solver. `none` keeps the medoids.")
    steps: int = setting(64, "Time steps of a trajectory.", within=(16, 1024))
    members: int = setting(32, "Tracks of a cluster whose distance fields are used.", within=(1, 1024))
    control_weight: float = setting(
        3.0, "Weight of the squared controls: acceleration and steering rate.", within=_POSITIVE
    )
    wheelbase: float = setting(2.7, "The bicycle's wheelbase, in metres.", within=_POSITIVE)
    max_steering: float = setting(
        0.6,
        "Steering limit, in radians. The curvature limit is tan(max_steering) / wheelbase.",
        within=(0.01, 1.4),
    )
    max_acceleration: float = setting(3.0, "Limit on acceleration and braking, in m/s^2.", within=_POSITIVE)
    min_speed: float = setting(0.5, "Lowest speed, in m/s.", within=_POSITIVE)
    speed: float = setting(
        5.0, "The preferred speed, which also sets the time step, in m/s.", within=_POSITIVE
    )
    speed_weight: float = setting(
        0.3, "Weight of the deviation from the preferred speed. The paper has no such cost.", within=(0, 1e12)
    )
    max_speed: float = setting(15.0, "Highest speed, in m/s.", within=_POSITIVE)

    def check(self) -> None:
        if not self.min_speed <= self.speed <= self.max_speed:
            raise BadSetting("speed", "between min_speed and max_speed")


class LaneSettings(Section):
    """Centerlines from tracks."""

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
        1500.0, "A wider area is read in squares of this side, in metres.", within=(100, 1e9)
    )
    region_radius: float = setting(
        90.0,
        "Radius of the zones into which a district is split for clustering, in metres.",
        within=(20, 1000),
    )
    join_fragments: bool = setting(True, "Join broken tracks into whole routes.")
    confidence: ConfidenceSettings = ConfidenceSettings()
    clustering: ClusteringSettings = ClusteringSettings()
    selection: SelectionSettings = SelectionSettings()
    refinement: RefinementSettings = RefinementSettings()


def paper() -> dict[str, Any]:
    return {
        "lanes": {
            "join_fragments": False,
            "clustering": {"rounds": 1, "weighting": "harmonic"},
            "selection": {"by_lanes": False, "nms_distance": 3.0},
            "refinement": {"control_weight": 10.0, "speed_weight": 0.0},
        }
    }
