"""Rewrites the generated parts of the manual: `python docs/generate.py`.

They are `settings.md`, `reference.md`, and the Colab badges, whose address is the one in `pyproject.toml`.
"""

import ast
import importlib
import inspect
import json
import re
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import csmap_jax

ROOT = Path(__file__).resolve().parents[1]
PLACEHOLDER = "OWNER"
BADGE = "https://colab.research.google.com/assets/colab-badge.svg"
BADGE_LINK = re.compile(r"https://colab\.research\.google\.com/github/[^)\s]*?/colabs/")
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
    """The README or a notebook, with badges that open this repository's notebooks, which install from it."""
    folder = f"https://colab.research.google.com/github/{repository.removeprefix('https://github.com/')}/blob/main/colabs/"
    text = path.read_text()
    if path.suffix == ".ipynb":
        notebook = json.loads(text)
        if not BADGE_LINK.search(text):
            notebook["cells"][0]["source"][1:1] = [
                "\n",
                f"[![Open in Colab]({BADGE})]({folder}{path.name})\n",
            ]
        source = ".." if PLACEHOLDER in repository else f"git+{repository}"
        text = json.dumps(notebook, indent=1, ensure_ascii=False) + "\n"
        text = re.sub(r'(?<="SOURCE = \\")[^\\]*', source, text)
    return BADGE_LINK.sub(folder, text)


def generated():
    """The text of each generated file but `settings.md`, by its path."""
    repository = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["urls"]["Repository"]
    linked = [ROOT / "README.md", *sorted(ROOT.glob("colabs/*.ipynb"))]
    return {ROOT / "docs/reference.md": reference()} | {
        path: with_address(path, repository) for path in linked
    }


if __name__ == "__main__":
    settings = subprocess.check_output(
        [sys.executable, "-m", "csmap_jax", "settings", "--markdown"], text=True
    )
    for path, text in (generated() | {ROOT / "docs/settings.md": settings}).items():
        path.write_text(text, encoding="utf-8")
