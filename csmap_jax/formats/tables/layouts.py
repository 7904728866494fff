"""The tables of well-known data sets and tools. To support another, add a row."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from csmap_jax.formats.parsing.values import key


@dataclass(frozen=True)
class Layout:
    title: str
    signature: str = ""  # column names that must all be present; a|b stands for either
    columns: Mapping[str, str | int] = field(default_factory=dict)  # name or place by role; "" omits a role
    unit: str = "m"  # of x and y
    other_units: Mapping[str, str] = field(default_factory=dict)  # by role, unless a column's name has one
    left_handed: bool = False
    frame_rate: float | None = None  # per second, for a table with frame numbers and no times
    agent_codes: Mapping[str, str] = field(default_factory=dict)
    not_in_lanes: tuple[str, ...] = ()  # agent types to leave out, beyond the usual ones
    mixed_traffic: bool = False  # it includes pedestrians and cycles
    tagged_rows: bool = False  # only lines that start like the header are rows
    repeated: int = 0  # a line holds a whole track, by repeating this many of the last columns
    providers: tuple[str, ...] = ()  # only rows from the first of these that occurs are used
    positions_only: bool = False  # the format may have no heading, so poses face the direction of travel
    caveat: str = ""  # shown as a warning


PLAIN = Layout("table")
_RTKLIB = Layout("RTKLIB", "Q ns UTC latitude(deg)", {"date": 0, "time": 1}, positions_only=True)
LAYOUTS = (
    # Its `observed` separates the past from the future to be forecast. Both were measured.
    Layout(
        "Argoverse 2 scenario",
        "focal_track_id timestep",
        {"observed": "", "time": ""},
        frame_rate=10.0,
        not_in_lanes=("unknown",),
    ),
    Layout("inD, rounD, exiD or uniD", "trackId frame xCenter yCenter", frame_rate=25.0, mixed_traffic=True),
    # x and y are the upper left corner of a box in the image, and y points down.
    Layout(
        "highD",
        "frame id x y width height xVelocity|laneId",
        {"id": "id", "width": "width", "height": "height"},
        left_handed=True,
        frame_rate=25.0,
    ),
    Layout(
        "NGSIM",
        "Vehicle_ID Frame_ID|Global_Time Local_X Local_Y",
        {"x": "Local_X", "y": "Local_Y", "agent": "v_Class"},
        unit="ft",
        frame_rate=10.0,
        agent_codes={"1": "motorcycle", "2": "car", "3": "truck"},
    ),
    # Its feet are the image's pixels, scaled.
    Layout(
        "CitySim",
        "frameNum carId carCenterXft carCenterYft",
        {"x": "carCenterXft", "y": "carCenterYft"},
        unit="ft",
        left_handed=True,
        frame_rate=30.0,
    ),
    Layout("pNEUMA", "track_id traveled_d avg_speed lon_acc lat_acc time", repeated=6),
    Layout(
        "SUMO floating car data",
        "timestep_time vehicle_x vehicle_y",
        {"x": "vehicle_x", "y": "vehicle_y", "time": "timestep_time", "bearing": "vehicle_angle"},
    ),
    # %time is when a message was recorded, and the header's stamp when it was measured.
    Layout(
        "rostopic", "%time field.header.stamp", {"time": "field.header.stamp"}, other_units={"time": "ns"}
    ),
    # The field names of CARLA's transforms.
    Layout("CARLA", "location.x location.y rotation.yaw", left_handed=True, other_units={"yaw": "deg"}),
    Layout(
        "EuRoC",
        "p_RS_R_x[m] p_RS_R_y[m]",
        {"x": "p_RS_R_x[m]", "y": "p_RS_R_y[m]"} | {f"q{axis}": f"q_RS_{axis}" for axis in "wxyz"},
        other_units={"time": "ns"},
    ),
    Layout("Android GnssLogger", "Fix Provider", tagged_rows=True, providers=("gps", "flp", "fused")),
    _RTKLIB,
    replace(_RTKLIB, signature="Q ns GPST latitude(deg)", caveat="times are GPS time, which is ahead of UTC"),
)


def layout_of(keys: Collection[str]) -> Layout:
    """The layout of a table, from its column names as `values.key` gives them."""

    def is_present(names: str) -> bool:
        return any(key(name) in keys for name in names.split("|"))

    return next((layout for layout in LAYOUTS if all(map(is_present, layout.signature.split()))), PLAIN)


@dataclass(frozen=True)
class Headerless:
    """Rows of numbers with no header, recognised by the number of columns and one check."""

    title: str
    names: str
    unit_vector: tuple[int, ...] = ()  # columns that must have a norm of 1
    epoch_ms: int | None = None  # a column that must hold milliseconds since 1970
    clock: int | None = None  # the first or last column, which must look more like a time than the other


_NGSIM = "Vehicle_ID Frame_ID Total_Frames Global_Time Local_X Local_Y Global_X Global_Y - - v_Class"
HEADERLESS = (
    Headerless("TUM trajectory", "time x y z qx qy qz qw", unit_vector=(4, 5, 6, 7)),
    # A camera's 3x4 pose. Its x (right) and z (forward) span the ground.
    Headerless("KITTI odometry", "r11 r12 r13 x r21 r22 r23 down r31 r32 r33 y", unit_vector=(0, 1, 2)),
    Headerless("NGSIM", _NGSIM + " -" * 7, epoch_ms=3),  # freeways
    Headerless("NGSIM", _NGSIM + " -" * 13, epoch_ms=3),  # arterial roads
    Headerless("x y time", "x y time", clock=2),
    Headerless("time x y", "time x y", clock=0),
)
