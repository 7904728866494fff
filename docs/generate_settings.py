"""Prints the page `settings.md`, which `generate.py` stores."""

from collections import defaultdict

from csmap_jax.config.reference import ROOTS, as_flag

HEADER = "| Setting | Default | Allowed | Meaning |\n|---|---|---|---|\n"
INTRODUCTION = """# Settings

Change a setting with `--config.NAME=VALUE`, or in a [config file](command-line.md#settings).
`csmap settings` lists those that most users need, and `csmap settings PREFIX` a whole group.

This page is generated from `csmap_jax/config/` by `python docs/generate.py`.
"""


def as_markdown():
    parts = [INTRODUCTION]
    for title, root in ROOTS.items():
        parts.append(f"## {title}\n")
        groups = defaultdict(list, {"": []})
        for entry in root.entries():
            cells = f"`{entry.name}`", f"`{as_flag(entry)}`", entry.allowed, entry.meaning
            row = " | ".join(cell.replace("|", "\\|") for cell in cells)
            groups[entry.name.partition(".")[0] if "." in entry.name else ""].append(f"| {row} |\n")
        for name, rows in groups.items():
            summary = name and " ".join(getattr(root, name).__doc__.split("\n\n")[0].split())
            heading = name and f"### `{name}`\n\n{summary}\n\n"
            parts += [heading + HEADER + "".join(rows)] if rows else []
    return "\n".join(parts)


if __name__ == "__main__":
    print(as_markdown().rstrip())
