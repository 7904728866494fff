"""Moved to drives.py."""

from csmap_jax.records.drives import CameraFrame, Photo

__all__ = ["CameraFrame", "Photo"]
