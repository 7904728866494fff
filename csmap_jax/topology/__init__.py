"""Lane centerlines from vehicle tracks."""
