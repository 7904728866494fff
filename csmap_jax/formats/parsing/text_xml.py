"""Moved to text.py."""

from csmap_jax.formats.parsing.text import printable, read_xml, xml_bytes

__all__ = ["printable", "read_xml", "xml_bytes"]
