"""All settings, and the named presets. Each module declares its sections, and the paper's values for them."""

from ml_collections import ConfigDict

from csmap_jax.config import generative, lanes, vector
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.config.detection import DetectionSettings
from csmap_jax.config.evaluation import EvaluationSettings
from csmap_jax.config.files import FileSettings
from csmap_jax.config.generative import GenerativeSettings
from csmap_jax.config.lanes import LaneGraphSettings, LaneSettings
from csmap_jax.config.outputs import OutputSettings
from csmap_jax.config.regions import RegionSettings
from csmap_jax.config.resolve import ConfigSource, merge, resolve
from csmap_jax.config.schema import Section
from csmap_jax.config.simulation import SimulationSettings
from csmap_jax.config.update import UpdateSettings
from csmap_jax.config.vector import GridSettings, VectorSettings


class Settings(Section):
    """The settings of every command but `train`. A stage is given only its own section."""

    files: FileSettings = FileSettings()
    detection: DetectionSettings = DetectionSettings()
    alignment: AlignmentSettings = AlignmentSettings()
    vector: VectorSettings = VectorSettings()
    grid: GridSettings = GridSettings()
    generative: GenerativeSettings = GenerativeSettings()
    update: UpdateSettings = UpdateSettings()
    regions: RegionSettings = RegionSettings()
    lanes: LaneSettings = LaneSettings()
    lane_graph: LaneGraphSettings = LaneGraphSettings()
    outputs: OutputSettings = OutputSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    simulation: SimulationSettings = SimulationSettings()


def default_config() -> ConfigDict:
    """The default `Settings`, as a `ConfigDict` to change and pass as `config=`."""
    return Settings().to_config()


def paper_config() -> ConfigDict:
    """The paper's settings, wherever it states them."""
    config = default_config()
    for module in (vector, generative, lanes):
        merge(config, module.paper())
    return config


def demo_config() -> ConfigDict:
    """A fleet of mostly consumer-grade poses."""
    config = default_config()
    merge(config.simulation, {"pose_error": 1.0, "heading_error": 0.005, "exact_share": 0.25})
    return config


def resolve_config(source: ConfigSource = None, overrides: dict[str, object] | None = None) -> ConfigDict:
    """A fresh config from a preset's name, a file or a mapping, then dotted `overrides`."""
    return resolve(source, overrides, {"default": default_config, "demo": demo_config, "paper": paper_config})


def load_settings(source: ConfigSource = None, overrides: dict[str, object] | None = None) -> Settings:
    """The same as `resolve_config`, checked and frozen."""
    return Settings.of(resolve_config(source, overrides))
