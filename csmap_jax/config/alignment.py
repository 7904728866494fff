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
        "-1 estimates it, and 0 takes the positions as given.",
        within=(AUTO, _LARGEST_ERROR),
    )
    heading_error: float = setting(
        0.005, "Standard deviation of yaw, in radians for each metre of position error.", within=(1e-5, 0.1)
    )
    search_radius: float = setting(
        18.0,
        "Largest shift between two passes that is tried, in metres. A large stated error can double it.",
        within=(2, 100),
    )
    min_agreement: float = setting(
        0.35,
        "A drive is left out if it fits its neighbours less well than this, relative to how they fit each "
        "other. 0 keeps all.",
        within=(0, 1),
    )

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
