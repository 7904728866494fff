import numpy as np

from csmap_jax.prior.dit import DiT
from csmap_jax.training.losses import denoiser_loss


def test_only_observed_examples_are_moved_to_the_last_timestep(random_prior, monkeypatch):
    prior, count, timesteps = random_prior(), 400, []
    (height, width), (rows, columns, _) = prior.spec.tile.shape, prior.spec.latent_shape
    observed = np.arange(count) % 2 == 0
    batch = {
        "tile": np.zeros((count, height, width, 3), np.float32),
        "sd_map": np.zeros((count, height, width), np.float32),
        "known": np.ones((count, rows, columns), np.float32),
        "view": np.ones((count, 2 * rows, 2 * columns, 2), np.float32) * observed[:, None, None, None],
        "seed": np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32),
    }
    monkeypatch.setattr(DiT, "outputs", lambda self, noisy, t, _: timesteps.append(t) or (noisy, None))
    denoiser_loss(prior, batch, noise_skew=1.0, pure_noise_share=0.7)
    last = np.asarray(timesteps[0]) == prior.spec.schedule.steps - 1
    assert 0.6 < last[observed].mean() < 0.8 and last[~observed].mean() < 0.02
