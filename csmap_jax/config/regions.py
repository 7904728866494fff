"""Settings of how a city is cut into regions."""

from csmap_jax.config.schema import Section, setting


class RegionSettings(Section):
    """The squares that are mapped separately."""

    size: float = setting(
        400.0,
        "A square's side, in metres. Smaller ones make adding a drive cheaper, and a whole city slower.",
        within=(50, 1e9),
    )
    halo: float = setting(
        32.0,
        "Metres around a square whose frames it also uses. Generative mapping adds half a tile.",
        within=(10, 1000),
    )
    processes: int = setting(
        0,
        "Processes that share the squares, this one included. 0: one for each core, up to 8.",
        within=(0, 256),
    )
