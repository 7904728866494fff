"""Tables of positions, for tracks and poses: their file formats, layouts and columns."""
