"""Scores vector mapping on a split of real areas, and counts its lines per km beside the truth's.

python -m experiments.vector_quality SPLIT SCORER OUT [--method grid] [--config paper]

SPLIT holds <area>/drives, <area>/sparse.jsonl and <area>/truth.geojson. SCORER is the independent
score_map.py. The maps are left in OUT/<protocol>/<area>, the crowd's with a picture beside the truth.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import csmap_jax
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.geometry.polyline import length
from csmap_jax.pictures.maps import save_map_picture
from csmap_jax.records import CLASSES


def lines_per_km(maps):
    by_class = {name: [curve for found in maps for curve in found.curves(name)] for name in CLASSES}
    return "  ".join(
        f"{name} {1000 * len(curves) / max(sum(map(length, curves)), 1):.1f}"
        for name, curves in by_class.items()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("split", "scorer", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--method", default="vector")
    parser.add_argument("--config")
    args = parser.parse_args()
    truths = {path.parent: read_map(path) for path in sorted(args.split.glob("*/truth.geojson"))}
    print(f"truth, lines per km: {lines_per_km(truths.values())}")
    for protocol, source in (("single", "drives"), ("crowd", "drives"), ("sparse", "sparse.jsonl")):
        maps = []
        for area, truth in truths.items():
            per_drive = protocol == "single"
            found = csmap_jax.map(area / source, method=args.method, per_drive=per_drive, config=args.config)
            for name, one in (found if per_drive else {"": found}).items():
                folder = args.out / protocol / area.name / name
                folder.mkdir(parents=True, exist_ok=True)
                write_map(folder / "map.geojson", one)
                maps.append(one)
            if protocol == "crowd":
                save_map_picture(folder / "map.png", found, truth=truth)
        print(f"{protocol}, lines per km: {lines_per_km(maps)}", flush=True)
        subprocess.run([sys.executable, args.scorer, protocol, args.split, args.out / protocol], check=True)


if __name__ == "__main__":
    main()
