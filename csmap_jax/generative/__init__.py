"""Generative mapping: latent optimisation under the prior, over areas of any size."""
