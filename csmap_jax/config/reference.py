"""Lists the settings, for `csmap settings` and for docs/settings.md."""

import textwrap
from collections import defaultdict

from csmap_jax.config import Settings
from csmap_jax.config.resolve import suggestion
from csmap_jax.config.schema import Entry, Section
from csmap_jax.config.training import TrainingSettings
from csmap_jax.errors import CsmapError

_ROOTS: dict[str, Section] = {"Every command but `train`": Settings(), "`train`": TrainingSettings()}
# What `csmap settings` shows with no prefix.
_FIRST = (
    *("files.axes", "files.sensor", "files.range", "files.classes", "files.min_score", "files.yaw"),
    *("files.city", "files.columns", "files.units", "alignment.pose_error", "alignment.search_radius"),
    *("vector.as_published", "generative.seed", "generative.starts.count", "generative.optimiser.iterations"),
    *("generative.tracing.min_confidence", "update.min_drives", "update.min_confidence", "regions.size"),
    *("regions.processes", "lane_graph.model", "lane_graph.driving_side", "outputs.report", "outputs.raster"),
    *("outputs.autoware", "start_from", "prior.tile.classes", "prior.tile.filled", "data.sources"),
    *("autoencoder.steps", "denoiser.steps", "denoiser.batch_size", "denoiser.learning_rate"),
)
_HEADER = "| Setting | Default | Allowed | Meaning |\n|---|---|---|---|\n"
_INTRODUCTION = """# Settings

Change a setting with `--config.NAME=VALUE`, or in a [config file](command-line.md#settings).
`csmap settings` lists those that most users need, and `csmap settings PREFIX` a whole group.

This page is generated from `csmap_jax/config/` by `csmap settings --markdown > docs/settings.md`.
"""


def as_text(prefix: str = "") -> str:
    """The settings whose names start with `prefix`, or else the first to know, each with its meaning."""
    parts, names = [], [entry.name for root in _ROOTS.values() for entry in root.entries()]
    groups = ", ".join(dict.fromkeys(name.partition(".")[0] for name in names))
    for title, root in _ROOTS.items():
        rows = [
            f"{entry.name} = {_value(entry)}{entry.allowed and f'  ({entry.allowed})'}\n"
            + textwrap.fill(entry.meaning, 100, initial_indent="    ", subsequent_indent="    ")
            for entry in root.entries()
            if (entry.name.startswith(prefix) if prefix else entry.name in _FIRST)
        ]
        parts += ["\n".join([f"{title}:", "", *rows])] if rows else []
    if not parts:
        raise CsmapError(f"no setting starts with {prefix}: {suggestion(prefix, names)}")
    rest = textwrap.fill(f"For all {len(names)}, run `csmap settings PREFIX` with one of: {groups}.", 100)
    return "\n\n".join(parts if prefix else [*parts, rest])


def as_markdown() -> str:
    parts = [_INTRODUCTION]
    for title, root in _ROOTS.items():
        parts.append(f"## {title}\n")
        groups = defaultdict[str, list[str]](list, {"": []})
        for entry in root.entries():
            cells = f"`{entry.name}`", f"`{_value(entry)}`", entry.allowed, entry.meaning
            row = " | ".join(cell.replace("|", "\\|") for cell in cells)
            groups[entry.name.partition(".")[0] if "." in entry.name else ""].append(f"| {row} |\n")
        for name, rows in groups.items():
            summary = name and " ".join(getattr(root, name).__doc__.split("\n\n")[0].split())
            heading = name and f"### `{name}`\n\n{summary}\n\n"
            parts += [heading + _HEADER + "".join(rows)] if rows else []
    return "\n".join(parts)


def _value(entry: Entry) -> str:
    """The default, as `--config.NAME=` accepts it."""
    return (entry.default or '""') if isinstance(entry.default, str) else repr(entry.default)
