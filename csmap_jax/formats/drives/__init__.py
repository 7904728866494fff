"""Drive files and detector results."""

from csmap_jax.formats.drives.json_lines import write_drives
from csmap_jax.formats.drives.reader import read_drives

__all__ = ["read_drives", "write_drives"]
