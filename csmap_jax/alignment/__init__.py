"""Pose alignment: corrections along each drive, from agreement between drives or with a base map."""
