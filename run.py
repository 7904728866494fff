#!/usr/bin/env python3
"""Runs csmap from a checkout, on a machine that has only Python. It sets up .venv on first use.

python3 run.py demo [OPTIONS]   the demo; `map`, `lanes` and csmap's other commands work the same way
python3 run.py test [OPTIONS]   the tests, with pytest's options; --slow adds the end-to-end ones
python3 run.py lint             ruff and mypy
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = Path(os.environ.get("CSMAP_VENV") or ROOT / ".venv").absolute()
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
MINIMUM = (3, 11)
EXTRAS = {"test": "[test]", "lint": "[lint]", "train": "[train]"}


def call(*command, cwd=None):
    status = subprocess.call([str(word) for word in command], cwd=cwd)
    if status:
        sys.exit(status)


def suitable_python():
    if sys.version_info >= MINIMUM:
        return sys.executable
    newer = next(filter(None, (shutil.which(f"python3.{minor}") for minor in (12, 11, 13))), None)
    return newer or sys.exit(f"csmap needs Python 3.11 or newer, and this is {sys.version.split()[0]}")


def set_up(extra):
    """Installs the checkout with this extra, unless that was done since pyproject.toml last changed."""
    recipe = (ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT) + extra.encode()
    stamp = VENV / f"csmap-{hashlib.sha256(recipe).hexdigest()[:16]}.installed"
    if stamp.exists() and PYTHON.exists():
        return
    print(f"Installing csmap{extra} into {VENV}. This takes a minute or two, once.", file=sys.stderr)
    usable = PYTHON.exists() and any(PYTHON.parent.glob("pip*"))
    if not usable and subprocess.call([suitable_python(), "-m", "venv", str(VENV)]):
        sys.exit("could not make a virtual environment: on Debian and Ubuntu, install python3-venv")
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
    call(*pip, "--editable", f".{extra}", cwd=ROOT)
    stamp.touch()


def main(arguments):
    if not arguments or arguments[0] in ("-h", "--help"):
        print(__doc__)
        sys.exit(0 if arguments else 2)
    command, *options = arguments
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Modules are compiled when they are first imported.
    set_up("[slow]" if command == "test" and "--slow" in options else EXTRAS.get(command, ""))
    if command == "test":
        call(PYTHON, "-m", "pytest", "--numprocesses=2", "--dist=loadfile", *options, cwd=ROOT)
    elif command == "lint":
        for tool in (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]):
            call(PYTHON, "-m", *tool, cwd=ROOT)
    else:
        call(PYTHON, "-m", "csmap_jax", *arguments)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
