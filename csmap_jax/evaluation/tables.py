"""Scores as text."""

from collections.abc import Mapping
from typing import Any


def score_tables(scores: Mapping[str, Any]) -> str:
    """What `csmap eval` and `csmap demo` print."""
    tables = {
        "map": _map_table,
        "keyframes": _keyframe_table,
        "centerlines": _lane_table,
        "lane_graph": _lane_graph_table,
    }
    return "\n\n".join(table(scores[part]) for part, table in tables.items() if part in scores)


def _figure(value: float | None) -> str:
    return f"{'-':>6}" if value is None else f"{value:6.1f}"


def _map_table(scores: Mapping[str, Any]) -> str:
    names = [name for name in next(iter(scores["regions"].values())) if not name.startswith("miou")]
    rows = [
        f"{scores['protocol'].capitalize()} protocol, in {scores['grid']} axes, in percent",
        " " * 16 + "".join(f"{name:>21}" for name in names),
        f"{'':10}{'mIoU':>6}" + f"{'IoU':>9}{'prec.':>6}{'rec.':>6}" * len(names),
    ]
    for name, subset in scores["regions"].items():
        cells = ("   " + "".join(map(_figure, subset[label].values())) for label in names)
        rows.append(f"{name:10}{_figure(subset['miou'])}{''.join(cells)}")
    if ap := scores.get("chamfer_ap"):
        cells = (f"   {_figure(ap[label]):18}" for label in names)
        rows.append(f"Chamfer AP{_figure(ap['mean'])}{''.join(cells)}".rstrip())
    for name, subset in scores["regions"].items():
        if subset["miou_present"] and any(subset[label]["iou"] is None for label in names):
            rows.append(
                f"Without the classes that neither map has, {name} mIoU is {subset['miou_present']:.1f}"
            )
    for name, value in scores.get("attributes", {}).items():
        right = f"within {value:.2f} m at 90%" if name == "height" else f"right at {value:.1f}%"
        rows.append(f"The {name} is {right} of the matched points")
    ours, theirs = (_figure(value).strip() for value in scores["lines_per_km"].values())
    return "\n".join([*rows, f"Lines per km: {ours}, and {theirs} in the truth"])


def _keyframe_table(methods: Mapping[str, Any]) -> str:
    rows = [f"{'In each keyframe':26}{'mIoU':>6}{'Chamfer AP':>12}"]
    for name, scores in methods.items():
        miou, ap = scores["regions"]["visible"]["miou"], scores["chamfer_ap"]["mean"]
        rows.append(f"{name:26}{_figure(miou)}{_figure(ap):>12}")
    return "\n".join(rows)


def _lane_graph_table(scores: Mapping[str, float]) -> str:
    rows = [f"{'Lane graph':16}{'F1':>6}{'prec.':>6}{'rec.':>6}"]
    for name in ("lanes", "routes"):
        rows.append(
            f"{name:16}" + "".join(_figure(scores[f"{name}_{k}"]) for k in ("f1", "precision", "recall"))
        )
    real, true = scores["real_bounds"], scores["true_bounds"]
    return "\n".join([*rows, f"Bounds: {real:.0f}% are mapped lines, and {true:.0f}% of those are true"])


def _lane_table(scores: Mapping[str, Any]) -> str:
    thresholds = [name for name in scores["all"] if name not in ("found", "true")]
    rows = [
        f"{'Centerlines':22}" + "".join(f"{'within ' + name.replace('m', ' m'):>21}" for name in thresholds),
        f"{'':10}{'found':>6}{'true':>6}" + f"{'F1':>9}{'prec.':>6}{'rec.':>6}" * len(thresholds),
    ]
    for name, group in scores.items():
        if name != "distance_to_tracks" and (group["found"] or group["true"]):
            cells = (
                "".join(_figure(group[t][key]) for key in ("f1", "precision", "recall")) for t in thresholds
            )
            rows.append(f"{name:10}{group['found']:6}{group['true']:6}   {'   '.join(cells)}")
    if human := scores.get("distance_to_tracks"):
        rows.append(
            f"Distance to the tracks: {human['found']:.2f} m, and {human['true']:.2f} m for the truth"
        )
    return "\n".join(rows)
