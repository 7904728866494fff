"""Vehicle tracks."""

from csmap_jax.formats.tracks.reader import read_tracks, read_tracks_by_city

__all__ = ["read_tracks", "read_tracks_by_city"]
