"""Rewrites the generated parts of the manual: `python docs/generate.py`.

They are `settings.md`, `reference.md`, and the Colab badges, once `pyproject.toml` has the repository's
address. `python docs/generate.py colabs/NAME.ipynb ...` runs those notebooks, and stores their pictures.
"""

import ast
import base64
import contextlib
import importlib
import inspect
import io
import json
import re
import subprocess
import sys
import tempfile
import textwrap
import tomllib
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from PIL import Image

import csmap_jax

ROOT = Path(__file__).resolve().parents[1]
PLACEHOLDER = "OWNER"
BADGE = "https://colab.research.google.com/assets/colab-badge.svg"
BADGE_LINK = re.compile(r"\s*\[!\[Open in Colab\]\([^)]*\)\]\([^)]*\)")
WIDTH = 110


def public_names():
    """The names that `python.md` promises, by the module that users import them from."""
    rows = re.findall(r"^\| `(\w+\.\w+)` \| (.*?) \|", (ROOT / "docs/python.md").read_text(), re.M)
    return {"csmap_jax": dir(csmap_jax)} | {
        f"csmap_jax.{m}": re.findall(r"`(\w+)`", names) for m, names in rows
    }


def definition(module, name):
    """The syntax tree of a name's definition, which keeps annotations as they were written."""
    home = inspect.unwrap(getattr(importlib.import_module(module), name)).__module__
    tree = ast.parse(Path(importlib.import_module(home).__file__).read_text())
    return next(node for node in tree.body if getattr(node, "name", None) == name)


def signature(node, indent=""):
    arguments = re.sub(r"^(self|cls)(, |$)", "", ast.unparse(node.args))
    returns = f" -> {ast.unparse(node.returns)}" if node.returns else ""
    if any(ast.unparse(decorator).endswith("property") for decorator in node.decorator_list):
        return f"{indent}{node.name}{returns.replace(' ->', ':')}"
    # Lines break only after a comma that separates two arguments.
    text = re.sub(r"(?<!,) |(?<=,) (?![\w*]+[:,=])", "\0", f"{node.name}({arguments}){returns}")
    lines = textwrap.wrap(
        text, WIDTH, initial_indent=indent, subsequent_indent=indent + "    ", break_long_words=False
    )
    return "\n".join(lines).replace("\0", " ")


def outline(node):
    """A function's signature, or a class's fields and public methods."""
    if isinstance(node, ast.FunctionDef):
        return signature(node)
    lines = [f"class {node.name}"]
    for member in node.body:
        if isinstance(member, ast.AnnAssign):
            lines.append("    " + ast.unparse(member))
        elif isinstance(member, ast.FunctionDef) and re.match("[^_]|__(init|call)__", member.name):
            lines.append(signature(member, "    "))
            lines += [f"        {line}" for line in (ast.get_docstring(member) or "").splitlines()[:1]]
    return "\n".join(lines)


def described(node):
    """The docstring as Markdown, with its arguments as a list."""
    text = re.sub(r"\n {8}", " ", ast.get_docstring(node) or "")
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text.replace("Args:\n", ""), flags=re.M)
    return re.sub(r"^Returns:\n    (\w)", lambda found: f"Returns {found[1].lower()}", text, flags=re.M)


def reference():
    parts = [
        "# API reference",
        "Generated from the source by `docs/generate.py`. [The Python API](python.md) has examples.",
    ]
    for module, names in public_names().items():
        parts.append(f"## `{module}`")
        for node in (definition(module, name) for name in names):
            parts += [f"### `{node.name}`", f"```text\n{outline(node)}\n```", described(node)]
    return "\n\n".join(filter(None, parts)) + "\n"


def with_address(path, repository):
    """The README or a notebook, with a badge under its title that opens this repository's notebook."""

    def badged(text, name):
        title, _, rest = BADGE_LINK.sub("", text).partition("\n")
        link = f"https://colab.research.google.com/github/{repository.removeprefix('https://github.com/')}"
        badge = f"\n\n[![Open in Colab]({BADGE})]({link}/blob/main/colabs/{name})"
        return title + badge * (PLACEHOLDER not in repository) + "\n" + rest

    if path.suffix != ".ipynb":
        return badged(path.read_text(), "quick_start.ipynb")
    source = ".." if PLACEHOLDER in repository else f"git+{repository}"
    notebook = json.loads(re.sub(r'(?<="SOURCE = \\")[^\\]*', source, path.read_text()))
    first = notebook["cells"][0]
    first["source"] = badged("".join(first["source"]), path.name).splitlines(keepends=True)
    return notebook_text(notebook)


def notebook_text(notebook):
    return json.dumps(notebook, indent=1, ensure_ascii=False) + "\n"


def run_notebook(path):
    """Runs it in a temporary folder. Returns it with what it printed and showed, and its variables."""
    notebook, names = json.loads(path.read_text()), {}
    plt.switch_backend("agg")

    def show():
        plt.savefig(picture := io.BytesIO(), dpi=80, bbox_inches="tight")
        plt.close("all")
        Image.open(picture).convert("RGB").quantize(64).save(small := io.BytesIO(), "png", optimize=True)
        data = {"image/png": base64.b64encode(small.getvalue()).decode()}
        cell["outputs"].append({"data": data, "metadata": {}, "output_type": "display_data"})

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(plt, "show", show),
    ):
        for count, cell in enumerate((c for c in notebook["cells"] if c["cell_type"] == "code"), 1):
            cell.update(execution_count=count, outputs=[])
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile("".join(cell["source"]), f"{path.name}:{cell['id']}", "exec"), names)
            if text := printed.getvalue().replace(folder, ".").splitlines(keepends=True):
                cell["outputs"].append({"name": "stdout", "output_type": "stream", "text": text})
    return notebook, names


def generated():
    """The text of each generated file but `settings.md`, by its path."""
    repository = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["urls"]["Repository"]
    linked = [ROOT / "README.md", *sorted(ROOT.glob("colabs/*.ipynb"))]
    return {ROOT / "docs/reference.md": reference()} | {
        path: with_address(path, repository) for path in linked
    }


if __name__ == "__main__" and sys.argv[1:]:
    for path in map(Path, sys.argv[1:]):
        path.write_text(notebook_text(run_notebook(path)[0]), encoding="utf-8")
elif __name__ == "__main__":
    settings = subprocess.check_output(
        [sys.executable, "-m", "csmap_jax", "settings", "--markdown"], text=True
    )
    for path, text in (generated() | {ROOT / "docs/settings.md": settings}).items():
        path.write_text(text, encoding="utf-8")
