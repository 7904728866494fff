"""Settings of `csmap detect`."""

from csmap_jax.config.schema import BadSetting, Section, setting
from csmap_jax.records import DEFAULT_RANGE


class DetectionSettings(Section):
    """How a camera model's samples become detections."""

    samples: int = setting(4, "Maps sampled for each frame. Their agreement is the score.", within=(1, 1024))
    steps: int = setting(2, "Steps of DPM-Solver++ for each sample.", within=(1, 999))
    threshold: float = setting(0.3, "Least height of a line in the samples' mean.", within=(0.01, 1))
    range: tuple[float, ...] = setting(
        DEFAULT_RANGE, "The xmin, xmax, ymin and ymax that are reported, as far as the model's tile reaches."
    )
    seed: int = setting(0, "Seed of the samples' noise.", within=(0, 2**31 - 1))

    def check(self) -> None:
        if len(self.range) != 4 or not (self.range[0] < self.range[1] and self.range[2] < self.range[3]):
            raise BadSetting("range", f"xmin, xmax, ymin, ymax, not {self.range}")
