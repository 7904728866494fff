"""Which optional result files are written."""

from csmap_jax.config.schema import Section, setting


class OutputSettings(Section):
    """The optional files of a result folder."""

    report: bool = setting(True, "Write `report.html`.")
    raster: bool = setting(True, "Write `map.tif`.")
    raster_cell: float = setting(0.3, "The cell size of `map.tif`, in metres.", within=(0.02, 100))
    hrmapnet: str = setting("", "Path of an HRMapNet prior file to create, or to add this city's map to.")
    autoware: bool = setting(
        False, "Give crosswalk and stop line rules Autoware's subtypes, which plain Lanelet2 refuses to load."
    )
