"""Settings of pose alignment."""

from csmap_jax.config.schema import BadSetting, Section, setting
from csmap_jax.errors import CsmapError

AUTO = -1.0
_LARGEST_ERROR = 20.0


class AlignmentSettings(Section):
    """Pose alignment."""

    pose_error: float = setting(
        AUTO,
        "Standard deviation of positions on each axis, in metres, where a pose states none. "
        "-1 estimates it, and 0 turns alignment off.",
        within=(AUTO, _LARGEST_ERROR),
    )
    negligible_error: float = setting(
        0.4, "An estimated error below this (m) leaves the poses as given.", within=(0, _LARGEST_ERROR)
    )
    heading_error: float = setting(
        0.005, "Standard deviation of yaw, in radians for each metre of position error.", within=(1e-5, 0.1)
    )
    correlation_time: float = setting(
        60.0,
        "Time constant of the second-order Gauss-Markov model of pose error, in seconds.",
        within=(1, 1e4),
    )
    segment_time: float = setting(6.0, "Longest time that one segment covers, in seconds.", within=(0.5, 600))
    segment_length: float = setting(40.0, "Longest path that one segment covers, in metres.", within=(5, 200))
    partners: int = setting(
        8,
        "Segments of other passes that each segment is matched to. On busy roads, most get a third as many.",
        within=(1, 16),
    )
    search_radius: float = setting(
        18.0,
        "Largest shift between two segments that is tried while their error is unknown, in metres. "
        "A large error can raise it threefold.",
        within=(2, 100),
    )
    min_agreement: float = setting(
        0.35,
        "A drive is left out if it fits its neighbours less well than this, relative to how they fit each "
        "other. 0 keeps all.",
        within=(0, 1),
    )
    halo: float = setting(40.0, "Metres around a region that its alignment also uses.", within=(30, 1000))

    def check(self) -> None:
        if AUTO < self.pose_error < 0:
            raise BadSetting("pose_error", f"-1 or from 0 to {_LARGEST_ERROR:g}, not {self.pose_error:g}")


def pose_error_setting(value: str | float) -> float:
    """The value of `alignment.pose_error` for a `--pose-error` of "auto" or a number of metres."""
    if value == "auto":
        return AUTO
    try:
        if 0 <= float(value) <= _LARGEST_ERROR:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise CsmapError(f"--pose-error takes auto, or metres from 0 to {_LARGEST_ERROR:g}, not {value!r}")
