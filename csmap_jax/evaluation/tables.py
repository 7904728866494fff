"""Scores as text."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

Scores = Mapping[str, Any]
_F1 = ("f1", "precision", "recall")


def score_tables(scores: Scores) -> str:
    """What `csmap eval` and `csmap demo` print."""
    tables = {"map": _map, "keyframes": _keyframes, "centerlines": _centerlines, "lane_graph": _lane_graph}
    return "\n\n".join("\n".join(table(scores[part])) for part, table in tables.items() if part in scores)


def _row(title: str, *groups: Iterable[float | str | None]) -> str:
    """A title, and groups of cells that are six characters wide."""

    def cell(value: float | str | None) -> str:
        return f"{value:6.1f}" if isinstance(value, float) else f"{'-' if value is None else value:>6}"

    return f"{title:10}" + "   ".join("".join(map(cell, group)) for group in groups).rstrip()


def _map(scores: Scores) -> Iterator[str]:
    names = [name for name in next(iter(scores["regions"].values())) if not name.startswith("miou")]
    yield f"{scores['protocol'].capitalize()} protocol, in {scores['grid']} axes, in percent"
    yield _row("", [""], *([name.rjust(18)] for name in names))
    yield _row("", ["mIoU"], *[("IoU", "prec.", "rec.")] * len(names))
    for region, own in scores["regions"].items():
        yield _row(region, [own["miou"]], *(own[name].values() for name in names))
    if ap := scores.get("chamfer_ap"):
        yield _row("Chamfer AP", [ap["mean"]], *([ap[name], "", ""] for name in names))
    for region, own in scores["regions"].items():
        if own["miou_present"] and own["miou_present"] != own["miou"]:
            yield f"Without the classes that neither map has, {region} mIoU is {own['miou_present']:.1f}"
    for name, value in scores.get("attributes", {}).items():
        right = f"within {value:.2f} m at 90%" if name == "height" else f"right at {value:.1f}%"
        yield f"The {name} is {right} of the matched points"
    ours, theirs = (_row("", [value]).strip() for value in scores["lines_per_km"].values())
    yield f"Lines per km: {ours}, and {theirs} in the truth"


def _keyframes(methods: Scores) -> Iterator[str]:
    yield _row("In each keyframe".ljust(26), ["mIoU", "  Chamfer AP"])
    for name, scores in methods.items():
        yield _row(name.ljust(26), [scores["regions"]["visible"]["miou"], "", scores["chamfer_ap"]["mean"]])


def _lane_graph(scores: Scores) -> Iterator[str]:
    yield _row("Lane graph".ljust(16), ("F1", "prec.", "rec."))
    for name in ("lanes", "routes"):
        yield _row(name.ljust(16), [scores[f"{name}_{key}"] for key in _F1])
    real, true = scores["real_bounds"], scores["true_bounds"]
    yield f"Bounds: {real:.0f}% are mapped lines, and {true:.0f}% of those are true"


def _centerlines(scores: Scores) -> Iterator[str]:
    limits = [name for name in scores["all"] if name not in ("found", "true")]
    yield _row("Centerlines".ljust(22), [], *([f"within {name[:-1]} m".rjust(18)] for name in limits))
    yield _row("", ("found", "true"), *[("F1", "prec.", "rec.")] * len(limits))
    for name, own in scores.items():
        if name == "distance_to_tracks":
            yield f"Distance to the tracks: {own['found']:.2f} m, and {own['true']:.2f} m for the truth"
        elif own["found"] or own["true"]:
            yield _row(name, (own["found"], own["true"]), *([own[at][key] for key in _F1] for at in limits))
