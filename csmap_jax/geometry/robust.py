"""The loss of graduated non-convexity (Yang et al., 2020), for NumPy and JAX arrays alike."""

from typing import Any


def tls_weights(squared_residuals: Any, mu: Any, threshold: Any) -> Any:
    """The closed-form GNC weights for control parameter `mu` (the paper's appendix). 1 is an inlier."""
    return (threshold * (mu * (mu + 1) / squared_residuals.clip(1e-20)) ** 0.5 - mu).clip(0, 1)
