"""`csmap inspect`."""

import argparse
import json
import sys
from collections.abc import Iterator
from typing import Any

from csmap_jax.cli.reader_flags import add_place_arguments, add_reader_arguments, reader_config

HELP = "say what csmap recognises in detections or tracks and draw them, or list what a state holds"
_PER_FILE = ("path", "frames", "below_min_score")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a file, a folder of files, or a state")
    parser.add_argument(
        "--picture", metavar="FILE", help="draw the detections, the routes and each detector's view"
    )
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")
    add_place_arguments(parser)
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from csmap_jax.pipelines.inspection import inspect

    place = {"poses": args.poses, "origin": args.origin, "crs": args.crs}
    found = inspect(args.inputs, **place, picture=args.picture, config=reader_config(args))
    text = json.dumps(found, indent=2) if args.json else "\n".join(_lines(found))
    encoding = sys.stdout.encoding or "utf-8"  # The terminal may lack the letters of a name.
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _lines(found: dict[str, Any]) -> Iterator[str]:
    from csmap_jax.formats.parsing.values import some
    from csmap_jax.scale.listing import state_lines

    if "state" in found:
        yield from state_lines(found["state"])
        return

    def rows(facts: dict[str, Any]) -> Iterator[str]:
        for name, value in facts.items():
            if isinstance(value, dict):
                value = some([f"{part}: {item}" for part, item in value.items()], 20)
            elif isinstance(value, list):
                value = some([str(item) for item in value], 40 if name == "unused" else 5)
            if value is not None:
                yield f"  {name.replace('_', ' '):<16} {value}"

    alike: dict[str, list[dict[str, Any]]] = {}
    for file in found["files"]:
        alike.setdefault(str([item for item in file.items() if item[0] not in _PER_FILE]), []).append(file)
    for files in alike.values():
        yield some([file["path"] for file in files], 1)
        totals = {name: sum(file[name] for file in files) for name in _PER_FILE[1:] if name in files[0]}
        yield from rows(files[0] | totals | {"path": None})
    for city in found["cities"]:
        yield f"City {some([city['city']])}" if city["city"] else "No city named"
        extent = "x {0} to {2}, y {1} to {3}".format(*city["extent"])
        count = {"drives": f"{len(city['drives'])} ({some(city['drives'], 3)})"} if "drives" in city else {}
        yield from rows(city | count | {"city": None, "extent": extent, "crs": found["crs"]})
    if found["views"]:
        yield "Views, learnt from the detections"
    for view in found["views"]:
        yield f"  {view['view']}: {len(view['drives'])} drive(s) ({some(view['drives'], 3)})"
    yield "Problems" if found["problems"] else "No problems found"
    yield from (f"  {problem}" for problem in found["problems"])
