"""Says what a refused file seems to be, and what to do with it."""

import re

_AS_TRACKS = "name the file itself to `csmap lanes`"
_AS_CSV = "export the positions as CSV, with columns id, time, x and y"
_AS_MAP = "give it as --truth or --base-map, or to `csmap convert` or `csmap train`"
_AS_SD_MAP = "give it as --sd-map"

# A pattern to search the start of the file for, what the file then is, and the advice. The first match wins.
_KINDS = (
    (rb"\Aversion https://git-lfs", "a Git LFS pointer", "`git lfs pull` fetches the data"),
    (rb"\A[./]*(git/)?annex/objects/", "a git-annex pointer", "`git annex get` fetches the data"),
    (rb"\A\s*<(!doctype html|html)", "a web page", "download the raw file instead"),
    (rb"\A(PK\x03\x04.*xl/|\xd0\xcf\x11\xe0)", "an Excel workbook", "save the sheet as CSV"),
    (rb"\APK\x03\x04.{26}doc\.kml", "a KMZ archive", "unpack it, and give the KML file inside"),
    (rb"\A(PK\x03\x04|7z\xbc|Rar!|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar)", "an archive", "unpack it"),
    (rb"\A#ROSBAG", "a ROS bag", "export the poses with `rostopic echo -b FILE -p TOPIC > poses.csv`"),
    (
        rb"\Aheader: ?\r?\n +(seq|stamp):",
        "ROS messages as YAML",
        "run `rostopic echo` with -p, which writes CSV",
    ),
    (rb"\A\xb5\x62", "a u-blox UBX log", "convert it to NMEA or CSV, as with `gpsdecode` or u-center"),
    (rb"\A\x89MCAP", "an MCAP recording", "export the poses with `evo_traj bag2 FOLDER TOPIC --save_as_tum`"),
    (rb"\ASQLite format 3.{53}GP", "a GeoPackage", "tracks, HD maps and SD maps may be given in one"),
    (rb"\ASQLite format 3", "an SQLite database, such as a ROS 2 bag", _AS_CSV),
    (rb"\A(\x89HDF|MATLAB|\x93NUMPY)", "an HDF5, MATLAB or NumPy array file", _AS_CSV),
    (rb"\A\0\0\x27\x0a", "a shapefile", "give the .shp file as tracks, an HD map or an SD map"),
    (rb"\A(\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*|%PDF)", "an image or a PDF", "csmap needs vector data"),
    (rb"\A.{8}\.FIT", "a Garmin FIT activity", "run `gpsbabel -i garmin_fit -f FILE -o gpx -F tracks.gpx`"),
    (rb"\A.{0,16}OSMHeader", "an OpenStreetMap extract", _AS_SD_MAP),
    (rb"\A\x80[\x02-\x05]", "a Python pickle", "only MapTracker's is read, by `csmap map`"),
    (rb"<(gpx|kml|fcd-export|TrainingCenterDatabase)[\s>]", "GPX, KML, TCX or SUMO tracks", _AS_TRACKS),
    (rb"<OpenDRIVE[\s>]", "an OpenDRIVE map", _AS_MAP),
    (rb"<commonRoad[\s>]", "a CommonRoad scenario", "convert its map to Lanelet2 with `crdesigner`"),
    (rb"<net[\s>]", "a SUMO network", "convert it with `netconvert -s FILE --opendrive-output map.xodr`"),
    (rb"<osm[\s>]", "a Lanelet2 map or an OpenStreetMap extract", f"{_AS_MAP}; an extract goes to --sd-map"),
    (rb'"osm3s"\s*:', "Overpass JSON", _AS_SD_MAP),
    (rb'"(lane_segments|drivable_areas|canvas_edge|node_tokens)"', "an HD map", _AS_MAP),
    (rb'"class"\s*:\s*"\w+".*"coordinates"', "a GeoJSON map", _AS_MAP),
    (rb'"FeatureCollection"', "GeoJSON", f"if it holds tracks, {_AS_TRACKS}"),
    (rb'"results"\s*:.*"(pts|vectors)"', "a detector's results", "give it to `csmap map`, with --poses"),
    (rb'"detections"\s*:.*"points"', "a drive file", "give it to `csmap map`"),
)
HEAD_BYTES = 2**14


def guess_kind(head: bytes) -> str:
    """From the start of a file, a phrase such as "a Git LFS pointer: ...". Empty if it is unknown."""
    for pattern, kind, advice in _KINDS:
        if re.search(pattern, head[:HEAD_BYTES], re.DOTALL | re.IGNORECASE):
            return f"{kind}: {advice}"
    return ""


def with_guess(message: str, head: bytes) -> str:
    """A JSON parser's error, followed by what the file seems to be, unless that is damaged JSON."""
    guess = "" if re.search(rb'\{\s*"', head[:200]) else guess_kind(head)
    return f"{message}. It seems to be {guess}" if guess else message
