"""Settings of generative mapping."""

from typing import Any, Literal

from csmap_jax.config.schema import Section, setting


class SubmapSettings(Section):
    """Where submaps are placed."""

    spacing: float = setting(40.0, "Metres between submaps along a road.", within=(3, 1000))
    overhang: float = setting(60.0, "Metres that submaps continue past the end of a drive.", within=(0, 1000))
    sd_reach: float = setting(
        60.0, "Metres that submaps follow an SD map's roads away from any drive.", within=(0, 1e6)
    )


class LikelihoodSettings(Section):
    """The target and mask of a tile."""

    target: Literal["vector", "counts"] = setting(
        "vector", "The target raster: the vector map, or the paper's binarised counts and reliability mask."
    )
    empty_weight: float = setting(
        0.2, "Weight of seen cells where the vector map has no line.", within=(0, 1)
    )


class SamplerSettings(Section):
    """The deterministic sampler g."""

    steps: int = setting(3, "Denoising steps.", within=(1, 500))


class OptimiserSettings(Section):
    """Latent optimisation of one submap."""

    parameterisation: Literal["basis", "sphere", "clean", "linear", "l2"] = setting(
        "sphere",
        "The Gaussian basis, x_T of fixed norm, x_0, a linear map of x_T, or x_T with an L2 penalty.",
    )
    bases: int = setting(256, "Size K of the Gaussian basis.", within=(1, 1e6))
    iterations: int = setting(8, "Gradient steps for each submap in sequential propagation.", within=(0, 1e6))
    step_size: float = setting(0.12, "RMS change of the latent in the first step.", within=(0, 10))
    momentum: float = setting(0.5, "Momentum of the normalised gradient.", within=(0, 0.999))


class StartSettings(Section):
    """Multi-start optimisation."""

    count: int = setting(3, "Initial latents optimised in parallel.", within=(1, 4096))
    perturbation: float = setting(0.6, "RMS share of the inverted latent that noise replaces.", within=(0, 1))
    selection: Literal["mean", "likelihood", "posterior"] = setting(
        "mean", "Average the starts, or take the best by its fit, or by its fit and its prior score."
    )


class GraphSettings(Section):
    """The factor graph over all submaps."""

    consistency_weight: float = setting(0.1, "Weight of the consistency factors.", within=(0, 1e6))
    joint_iterations: int = setting(1, "Gradient steps on the whole graph.", within=(0, 1e6))


class TracingSettings(Section):
    """From the blended raster to lines."""

    keep_observed: bool = setting(
        True, "Keep the vector map's lines. If not, they are redrawn from the raster."
    )
    min_confidence: float = setting(
        0.25,
        "Least probability that a generated line lies within 1 m of a true one. Dense coverage adds 0.2.",
        within=(0, 1),
    )
    furthest_guess: float = setting(
        70.0, "Furthest that generated lines lie from seen ground, in metres.", within=(0, 1e6)
    )
    observed_only: bool = setting(False, "Leave generated lines out of the map.")


class GenerativeSettings(Section):
    """Generative mapping."""

    estimator: Literal["auto", "mean", "latents"] = setting(
        "auto",
        "What `--method generative` runs: the mean of all maps that fit, or `--method latent`. "
        "`auto` is the mean, unless the prior has no raster head to predict it.",
    )
    seed: int = setting(0, "Seed of the estimator's random keys.")
    initial_map: Literal["vector", "grid", "random"] = setting(
        "vector", "The map that a tile starts from. With `random`, latents start from noise alone."
    )
    conditioned: bool = setting(False, "Show the denoiser the observations during latent optimisation.")
    mixed_precision: bool = setting(True, "Use bfloat16 matrix products, on hardware that has them.")
    submaps_at_once: int = setting(
        1, "Submaps in one chunk on each device. Raise it on an accelerator.", within=(1, 4096)
    )
    submaps: SubmapSettings = SubmapSettings()
    likelihood: LikelihoodSettings = LikelihoodSettings()
    sampler: SamplerSettings = SamplerSettings()
    optimiser: OptimiserSettings = OptimiserSettings()
    starts: StartSettings = StartSettings()
    graph: GraphSettings = GraphSettings()
    tracing: TracingSettings = TracingSettings()

    def for_latents(self) -> list[str]:
        """The groups that were changed, of those that only latent optimisation reads."""
        groups, usual = ("likelihood", "sampler", "optimiser", "starts", "graph"), GenerativeSettings()
        return [f"generative.{name}" for name in groups if getattr(self, name) != getattr(usual, name)]


def paper() -> dict[str, Any]:
    """The changes that `--config paper` makes. `docs/generative-mapping.md` gives the reason for each."""
    return {
        "generative": {
            "estimator": "latents",
            "likelihood.target": "counts",
            "optimiser": {"parameterisation": "basis", "iterations": 20, "momentum": 0.0},
            "starts": {"selection": "posterior", "perturbation": 0.3},
            "graph": {"consistency_weight": 1.0, "joint_iterations": 3},
            "tracing.keep_observed": False,
        }
    }
