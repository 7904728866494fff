"""Settings of how a city is cut into regions."""

from csmap_jax.config.schema import BadSetting, Section, setting


class RegionSettings(Section):
    """The squares that are mapped separately."""

    size: float = setting(
        0.0,
        "A square's side in metres, from 50. 0 takes 400, or less if a square would have over 1,000 frames.",
        within=(0, 1e9),
    )
    halo: float = setting(32.0, "Metres around a square whose detections it also uses.", within=(10, 1000))
    processes: int = setting(
        0,
        "Processes that share the squares, this one included. 0: one for each core, up to 8.",
        within=(0, 256),
    )

    def check(self) -> None:
        if 0 < self.size < 50:
            raise BadSetting("size", f"0 or at least 50, not {self.size:g}")
