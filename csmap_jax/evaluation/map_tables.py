"""A semantic map's scores as text."""

from collections.abc import Mapping
from typing import Any

from csmap_jax.records import CLASSES


def figure(value: float | None) -> str:
    return f"{'-':>6}" if value is None else f"{value:6.1f}"


def map_table(scores: Mapping[str, Any]) -> str:
    rows = [
        f"{scores['protocol'].capitalize()} protocol, in {scores['grid']} axes, in percent",
        " " * 16 + "".join(f"{name:>21}" for name in CLASSES),
        f"{'':10}{'mIoU':>6}" + f"{'IoU':>9}{'prec.':>6}{'rec.':>6}" * len(CLASSES),
    ]
    for name, region in scores["regions"].items():
        cells = ("   " + "".join(map(figure, region[label].values())) for label in CLASSES)
        rows.append(f"{name:10}{figure(region['miou'])}{''.join(cells)}")
    if ap := scores.get("chamfer_ap"):
        cells = (f"   {figure(ap[label]):18}" for label in CLASSES)
        rows.append(f"Chamfer AP{figure(ap['mean'])}{''.join(cells)}".rstrip())
    ours, theirs = (figure(value).strip() for value in scores["lines_per_km"].values())
    return "\n".join([*rows, f"Lines per km: {ours}, and {theirs} in the truth"])
