"""Calibrated images, and their projection into a tile. The networks that use them are in `prior`."""
