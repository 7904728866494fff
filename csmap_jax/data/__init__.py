"""Training tiles, the procedural town and its simulated fleet."""
