"""The records that stages exchange on the host. Metres, radians and seconds, in float64."""
# ruff: noqa: F401

from csmap_jax.records.changes import Change
from csmap_jax.records.corrections import PoseCorrections
from csmap_jax.records.drives import DEFAULT_RANGE, CameraFrame, Drive, Photo, Track
from csmap_jax.records.maps import MapLine, VectorMap
from csmap_jax.records.regions import Bounds, Memo, Region, Start, earliest
from csmap_jax.records.schema import COLOURS, DEFAULT_SCHEMA, MARKINGS, Schema
