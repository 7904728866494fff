"""Settings of generative mapping."""

from typing import Any, Literal

from csmap_jax.config.schema import BadSetting, Section, setting

_OF_LATENTS = ("seed", "initial_map", "conditioned", "likelihood", "sampler", "optimiser", "starts", "graph")


class SubmapSettings(Section):
    """Where submaps are placed."""

    spacing: float = setting(40.0, "Metres between submaps along a road.", within=(3, 1000))
    longest_link: float = setting(
        200.0, "Metres between frames beyond which no road is assumed to join them.", within=(0, 1000)
    )
    overhang: float = setting(60.0, "Metres that submaps continue past the end of a drive.", within=(0, 1000))
    sd_reach: float = setting(
        60.0, "Metres that submaps follow an SD map's roads away from any drive.", within=(0, 1e6)
    )


class LikelihoodSettings(Section):
    """The observation factor."""

    target: Literal["vector", "counts"] = setting(
        "vector", "The target raster: the vector map, or the paper's binarised counts and reliability mask."
    )
    empty_weight: float = setting(
        0.2, "Weight of seen cells where the vector map has no line.", within=(0, 1)
    )
    foreground: float = setting(
        0.33, "With `counts`: share of frames above which a cell is foreground.", within=(0, 1)
    )
    background_percentile: float = setting(
        75.0,
        "With `counts`: percentile of view counts above which an empty cell is reliable.",
        within=(0, 100),
    )


class SamplerSettings(Section):
    """The deterministic sampler g."""

    solver: Literal["dpm", "ddim"] = setting("dpm", "DPM-Solver++ (2M) or DDIM.")
    steps: int = setting(2, "Denoising steps.", within=(1, 1e6))
    inversion_steps: int = setting(5, "Steps that invert the initial map to noise.", within=(1, 1e6))
    remat: bool = setting(False, "Recompute each step in the backward pass, to save memory.")


class OptimiserSettings(Section):
    """Latent optimisation of one submap."""

    method: Literal["projected", "guidance"] = setting(
        "projected", "Projected gradient, or the classifier-guidance baseline."
    )
    parameterisation: Literal["basis", "sphere", "clean", "linear", "l2"] = setting(
        "basis", "The Gaussian basis, x_T of fixed norm, x_0, a linear map of x_T, or x_T with an L2 penalty."
    )
    bases: int = setting(256, "Size K of the Gaussian basis.", within=(1, 1e6))
    basis_seed: int = setting(0, "Seed of the Gaussian basis.", within=(0, 2**63))
    unit_anchor: bool = setting(True, "Scale the starting latent to a Gaussian's norm.")
    iterations: int = setting(
        0, "Steps for each submap in sequential propagation. 0 skips propagation.", within=(0, 1e6)
    )
    step_size: float = setting(0.03, "RMS change of the latent in the first step.", within=(0, 10))
    momentum: float = setting(
        0.5, "Momentum of the normalised gradient. The paper has none.", within=(0, 0.999)
    )
    l2_weight: float = setting(0.01, "Weight of the `l2` penalty.", within=(0, 1e6))
    guidance_steps: int = setting(25, "Denoising steps of classifier guidance.", within=(1, 1e6))
    guidance_scale: float = setting(0.3, "RMS of the guidance, as a share of the remaining noise.")


class StartSettings(Section):
    """Multi-start optimisation."""

    count: int = setting(8, "Initial latents optimised in parallel.", within=(1, 4096))
    perturbation: float = setting(
        0.95, "RMS share of the inverted latent that noise replaces.", within=(0, 1)
    )
    mirrored: bool = setting(
        True, "Spread the starts over the tile's four mirror images. The `mean` estimator averages them."
    )
    redraw_unseen: bool = setting(
        True, "Start unseen cells from fresh noise. Inversion would keep them empty."
    )
    selection: Literal["posterior", "likelihood"] = setting(
        "likelihood", "The score of a start. The posterior adds the prior score."
    )
    prior_weight: float = setting(0.5, "Weight of the prior score in the posterior.", within=(0, 1))
    prior_timesteps: int = setting(5, "Timesteps at which the prior score is evaluated.", within=(1, 1000))
    least_likelihood: float = setting(
        0.6, "Starts below this share of the best likelihood are discarded.", within=(0, 1)
    )
    temperature: float = setting(
        1.0, "Temperature of the softmax that blends the starts. 0 keeps only the best.", within=(0, 1e6)
    )


class GraphSettings(Section):
    """The factor graph over all submaps."""

    consistency_weight: float = setting(0.3, "Weight of the consistency factors.", within=(0, 1e6))
    joint_iterations: int = setting(1, "Gradient steps on the whole graph.", within=(0, 1e6))


class TracingSettings(Section):
    """From the blended raster to lines."""

    keep_observed: bool = setting(
        True, "Keep the vector map's lines, and add the prior's only where it has none."
    )
    repair: float = setting(
        0.5,
        "Share of the way that an observed line moves toward the prior's, if its detections scatter widely.",
        within=(0, 1),
    )
    smoothing: float = setting(0.4, "Sigma of the raster's blur, in metres.", within=(0, 3))
    thin_threshold: tuple[float, ...] = setting(
        (0.15, 0.17, 0.17),
        "Least strength of a generated crossing, divider and boundary where lines were seen once.",
    )
    surveyed_threshold: tuple[float, ...] = setting(
        (0.22, 0.27, 0.27), "The same, where lines were seen by five frames or more."
    )
    seen_threshold: float = setting(
        0.9,
        "Least strength of a generated line on ground where frames saw none. It falls as detections scatter.",
        within=(0, 10),
    )
    guess_smoothing: float = setting(
        12.0, "Smoothing window along generated lines, in metres.", within=(0, 100)
    )
    shortest: float = setting(3.0, "Shortest generated line, in metres.", within=(0, 1000))
    furthest_guess: float = setting(
        70.0, "Furthest that generated lines lie from seen ground, in metres.", within=(0, 1e6)
    )
    observed_only: bool = setting(False, "Leave generated lines out of the map.")

    def check(self) -> None:
        for name in ("surveyed_threshold", "thin_threshold"):
            if len(getattr(self, name)) != 3 or min(getattr(self, name)) <= 0:
                raise BadSetting(name, "three positive values: crossing, divider, boundary")


class GenerativeSettings(Section):
    """Generative mapping."""

    estimator: Literal["auto", "mean", "latents"] = setting(
        "auto",
        "The raster head's mean of all maps that fit, or optimised latents. `auto` takes the mean if the "
        "prior has that head and no setting of latent optimisation is changed.",
    )
    seed: int = setting(0, "Seed of the starts' noise.")
    initial_map: Literal["vector", "grid", "random"] = setting(
        "vector", "What is inverted to start the latents."
    )
    conditioned: bool = setting(True, "Condition the denoiser on the initial map and on the frames' views.")
    mixed_precision: bool = setting(True, "Use bfloat16 matrix products.")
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

    @property
    def asks_for_latents(self) -> bool:
        if self.estimator != "auto":
            return self.estimator == "latents"
        return any(getattr(self, name) != getattr(GenerativeSettings(), name) for name in _OF_LATENTS)


def paper() -> dict[str, Any]:
    """The changes that `--config paper` makes. `docs/generative-mapping.md` gives the reason for each."""
    return {
        "generative": {
            "conditioned": False,
            "likelihood.target": "counts",
            "sampler.steps": 3,
            "optimiser.unit_anchor": False,
            "optimiser.iterations": 60,
            "optimiser.step_size": 0.05,
            "optimiser.momentum": 0.0,
            "starts": {
                "selection": "posterior",
                "count": 1,
                "perturbation": 0.3,
                "mirrored": False,
                "redraw_unseen": False,
                "temperature": 0.0,
            },
            "graph": {"consistency_weight": 1.0, "joint_iterations": 10},
            "tracing": {
                "keep_observed": False,
                "thin_threshold": (0.4,) * 3,
                "surveyed_threshold": (0.4,) * 3,
            },
        }
    }
