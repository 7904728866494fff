"""Writes an updated map back in the form of its base map, leaving the rest of the file as it was."""
