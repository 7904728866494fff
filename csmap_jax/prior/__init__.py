"""The map prior: VAE, DiT, noise schedule, samplers and the shipped weights."""
