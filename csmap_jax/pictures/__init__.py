"""Static pictures of inputs and results."""
