"""Polylines, poses, rasters, CDTW, Chebyshev curves and GNC."""
