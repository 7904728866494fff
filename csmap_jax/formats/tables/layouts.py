"""The tables of well-known data sets and tools. To support another, add a row."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from csmap_jax.formats.parsing.values import key


@dataclass(frozen=True)
class Layout:
    title: str
    signature: str = ""  # column names that identify it when all are present
    columns: Mapping[str, str] = field(default_factory=dict)  # names by role; "" leaves a role out
    unit: str = "m"  # of x and y
    left_handed: bool = False
    frame_rate: float | None = None  # per second, if frame numbers are the clock
    agent_codes: Mapping[str, str] = field(default_factory=dict)
    not_in_lanes: tuple[str, ...] = ()  # agent types to leave out, beyond the usual ones
    side_files: bool = False  # classes are in NN_tracksMeta.csv, and the frame rate in NN_recordingMeta.csv
    mixed_traffic: bool = False  # it includes pedestrians and cycles
    tagged_rows: bool = False  # only lines that start like the header are rows
    providers: tuple[str, ...] = ()  # only rows from the first of these that occurs are used


PLAIN = Layout("table")
LAYOUTS = (
    # Its `observed` separates the past from the future to be forecast. Both were measured.
    Layout(
        "Argoverse 2 scenario",
        "focal_track_id timestep",
        {"observed": ""},
        frame_rate=10.0,
        not_in_lanes=("unknown",),
    ),
    Layout(
        "inD, rounD, exiD or uniD",
        "recordingId trackId frame xCenter yCenter",
        side_files=True,
        mixed_traffic=True,
    ),
    # x and y are the upper left corner of a box in the image, and y points down.
    Layout(
        "highD",
        "frame id x y width height xVelocity yVelocity",
        {"id": "id", "width": "width", "height": "height"},
        left_handed=True,
        side_files=True,
    ),
    Layout(
        "NGSIM",
        "Vehicle_ID Frame_ID Local_X Local_Y",
        {"x": "Local_X", "y": "Local_Y", "agent": "v_Class"},
        unit="ft",
        agent_codes={"1": "motorcycle", "2": "car", "3": "truck"},
    ),
    # %time is when a message was recorded, and the header's stamp when it was measured.
    Layout("rostopic", "%time field.header.stamp", {"time": "field.header.stamp"}),
    Layout("Android GnssLogger", "Fix Provider", tagged_rows=True, providers=("gps", "flp", "fused")),
)


def layout_of(keys: Collection[str]) -> Layout:
    """The layout of a table, from its column names as `values.key` gives them."""
    return next((one for one in LAYOUTS if all(key(name) in keys for name in one.signature.split())), PLAIN)


@dataclass(frozen=True)
class Headerless:
    """Rows of numbers with no header, recognised by how many there are and by the checks below."""

    title: str
    names: str
    unit_vector: tuple[int, ...] = ()  # columns that must have a norm of 1
    clock: int | None = None  # a column that must rise, in much more even steps than any other


HEADERLESS = (
    Headerless("TUM trajectory", "time x y z qx qy qz qw", unit_vector=(4, 5, 6, 7)),
    # A camera's 3x4 pose. Its x (right) and z (forward) span the ground.
    Headerless("KITTI odometry", "r11 r12 r13 x r21 r22 r23 down r31 r32 r33 y", unit_vector=(0, 1, 2)),
    Headerless("x y time", "x y time", clock=2),
    Headerless("time x y", "time x y", clock=0),
)
