"""The inputs and results of one submap, and the settings in the form that device programs take."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import flax.struct
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from csmap_jax.config.generative import GenerativeSettings
from csmap_jax.errors import warn
from csmap_jax.generative import multistart
from csmap_jax.generative.likelihood import Factor, Tile
from csmap_jax.generative.optimise import Generator, Search
from csmap_jax.generative.parameterisations import make_parameterisation
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior
from csmap_jax.prior.samplers import Sampler

_static = partial(flax.struct.field, pytree_node=False)


class Problem(NamedTuple):
    """The inputs of one submap, in its own frame."""

    initial: Tile  # the raster that is inverted, and that conditions the denoiser
    observations: Factor
    view: Float[Array, "2*h 2*w 2"]  # `Condition.view`
    sd_map: Float[Array, "H W"]
    seed: UInt32[Array, "2"]


class Estimate(NamedTuple):
    """The rasters that one submap contributes to the map."""

    tile: Tile  # the mean of the starts' rasters under `weights`
    agreement: Tile  # the share of the starts that have a line in the cell or next to it
    copy: Tile  # the initial raster after encoding and decoding
    weights: Float[Array, "starts"]


def warn_of_failures(estimates: Collection[Estimate]) -> None:
    if failed := sum(not estimate.weights.any() for estimate in estimates):
        warn(f"{failed} of {len(estimates)} submaps became non-finite, and keep the vector map")


class State(NamedTuple):
    """All that is kept of a submap between steps. Searches and conditions have an axis of starts."""

    estimate: Estimate
    searches: Search
    conditions: Condition

    @property
    def failed(self) -> bool:
        """Whether every start became non-finite."""
        return not self.estimate.weights.any()


class Solver(flax.struct.PyTreeNode):
    """The generator and its settings as a pytree. Real-valued settings are traced, and the rest static."""

    generator: Generator
    inverter: Sampler
    conditioned: float
    perturbation: float
    redraw_unseen: float
    step_size: float
    momentum: float
    guidance_scale: float
    prior_weight: float
    least_likelihood: float
    temperature: float
    starts: int = _static()
    iterations: int = _static()  # of sequential propagation
    prior_timesteps: int = _static()  # 0 selects by likelihood alone
    inverts: bool = _static()
    mirrored: bool = _static()
    guided: bool = _static()

    @classmethod
    def create(cls, prior: Prior, settings: GenerativeSettings) -> "Solver":
        sampler, optimiser, starts = settings.sampler, settings.optimiser, settings.starts
        guided = optimiser.method == "guidance"
        steps = optimiser.guidance_steps if guided else sampler.steps
        parameterisation = make_parameterisation(
            "sphere" if guided else optimiser.parameterisation,
            prior.spec.latent_shape,
            bases=optimiser.bases,
            seed=optimiser.basis_seed,
            l2_weight=optimiser.l2_weight,
            unit_anchor=optimiser.unit_anchor,
        )
        posterior = starts.selection == "posterior" and starts.count > 1
        return cls(
            Generator(
                prior,
                Sampler(prior.spec.schedule, steps, sampler.solver, remat=sampler.remat),
                parameterisation,
            ),
            Sampler(prior.spec.schedule, sampler.inversion_steps, sampler.solver),
            conditioned=float(settings.conditioned),
            perturbation=starts.perturbation,
            redraw_unseen=float(starts.redraw_unseen),
            step_size=optimiser.step_size,
            momentum=optimiser.momentum,
            guidance_scale=optimiser.guidance_scale,
            prior_weight=starts.prior_weight * posterior,
            least_likelihood=starts.least_likelihood,
            temperature=starts.temperature,
            starts=starts.count,
            iterations=0 if guided else optimiser.iterations,
            prior_timesteps=starts.prior_timesteps * posterior,
            inverts=settings.initial_map != "random",
            mirrored=starts.mirrored,
            guided=guided,
        )

    @property
    def propagates(self) -> bool:
        """Whether a submap's first estimate depends on its neighbours."""
        return self.guided or self.iterations > 0

    @property
    def mirrors(self) -> Int[np.ndarray, "starts"]:
        return multistart.choose_mirrors(self.starts, self.mirrored)

    @property
    def cell(self) -> float:
        return self.generator.prior.spec.tile.cell
