"""Settings of the demo's town, and of the simulated fleet and its detector."""

import math

from csmap_jax.config.schema import BadSetting, Section, setting


class DetectorSettings(Section):
    """The simulated detector. experiments/simulator_noise.py matches it to SparseDrive on nuScenes."""

    points: int = setting(20, "Points of each detection.", within=(4, 1000))
    error: float = setting(0.29, "Position error beside the vehicle, in metres.", within=(0, 100))
    error_doubling_range: float = setting(
        18.0, "Range at which the error doubles, in metres.", within=(1, math.inf)
    )
    error_spread: float = setting(
        0.7, "Standard deviation of the logarithm of a detection's error scale.", within=(0, 5)
    )
    error_length: float = setting(22.0, "Metres along a line over which an error persists.", within=(0, 1000))
    place_share: float = setting(
        0.58, "Share of the error's variance that every drive repeats.", within=(0, 1)
    )
    drive_share: float = setting(0.12, "Share of it that every frame of one drive repeats.", within=(0, 1))
    miss_rate: float = setting(
        0.08, "Share of lines 15 m away that are missed. It rises with range.", within=(0, 1)
    )
    false_rate: float = setting(
        0.17,
        "False lines for each true line in view. It also sets the share of misread paint, "
        "half of which a drive repeats over `error_length`.",
        within=(0, 1),
    )

    def check(self) -> None:
        if self.place_share + self.drive_share > 1 + 1e-9:
            raise BadSetting("drive_share", f"from 0 to {1 - self.place_share:g}, not {self.drive_share:g}")


class SimulationSettings(Section):
    """The simulator."""

    seed: int = setting(0, "Seed of the demo's town and fleet.")
    town_size: float = setting(240.0, "The town's side, in metres.")
    tracks: int = setting(400, "Vehicles whose tracks give the centerlines. 0 for none.")
    drives: int = setting(14, "Drives of the fleet.", within=(1, 1e7))
    frames: int = setting(
        40, "Most frames of a drive. It ends sooner if it runs out of road.", within=(1, 1e6)
    )
    frame_interval: float = setting(0.5, "Seconds between frames.", within=(0.001, 1000))
    speed: float = setting(5.5, "In m/s.", within=(0, 100))
    closed_share: float = setting(0.12, "Share of the streets that nobody enters.", within=(0, 1))
    pose_error: float = setting(
        0.08, "Standard deviation of the poses' slow drift, in metres.", within=(0, 100)
    )
    heading_error: float = setting(0.002, "The same for headings, in radians.", within=(0, math.pi))
    pose_error_time: float = setting(60.0, "Seconds over which that drift changes.", within=(0.001, 1e6))
    exact_share: float = setting(
        0.0, "Share of the drives whose poses are exact, and state a small sigma.", within=(0, 1)
    )
    detector: DetectorSettings = DetectorSettings()
