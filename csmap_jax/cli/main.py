"""Parses the command line and turns errors and warnings into plain messages.

A command's module has `HELP`, `add_arguments(parser)` and `run(args)`. `args.config` is the
`--config` value and `args.overrides` holds the `--config.a.b=value` pairs.
"""

import argparse
import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from csmap_jax import runtime, workers
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.version import __version__

COMMANDS = ("demo", "map", "lanes", "eval", "inspect", "convert", "detect", "train", "settings")
_OVERRIDE = "--config."


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="csmap", description="Crowdsourced HD mapping in JAX.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"csmap_jax.cli.{name}")
        command = commands.add_parser(name, help=module.HELP, description=module.HELP, allow_abbrev=False)
        module.add_arguments(command)
        if name != "settings":
            command.add_argument("--config", metavar="FILE", help="a .py or .json file, or a preset's name")
            command.epilog = "Change any setting with --config.a.b=value. `csmap settings` lists them."
        command.set_defaults(run=module.run)
    return parser


def split_overrides(words: Sequence[str]) -> tuple[list[str], dict[str, object]]:
    """The ordinary arguments, and the settings given as `--config.a=1` or `--config.a 1`."""
    ordinary, overrides, remaining = list[str](), dict[str, object](), iter(words)
    for word in remaining:
        if word.startswith(_OVERRIDE):
            name, equals, value = word.removeprefix(_OVERRIDE).partition("=")
            overrides[name] = value if equals else next(remaining, "--")
            if not equals and str(overrides[name]).startswith("--"):
                raise CsmapError(f"{word} needs a value, as in {word}=VALUE")
        else:
            ordinary.append(word)
    return ordinary, overrides


def parse(words: Sequence[str], own_process: bool = False) -> argparse.Namespace:
    (ordinary, overrides), parser = split_overrides(words), build_parser()
    given = argparse.Namespace(overrides=overrides, own_process=own_process)
    args, unknown = parser.parse_known_args(ordinary, given)
    if getattr(args, "beam", None) is not None:
        args.beam = unknown
    elif unknown := unknown + [_OVERRIDE + name for name in overrides if args.command == "settings"]:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    if hasattr(args, "state") and args.state is None and not args.inputs:
        parser.error("the following arguments are required: INPUT")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status. With no `argv`, it takes the process for its own."""
    if argv is not None:
        return _run(argv, own_process=False)
    command = "".join(sys.argv[1:2])
    if command in ("demo", "map", "lanes", "train"):
        runtime.keep_freed_memory()
    if command != "train":  # Its hosts may share a cache.
        runtime.enable_compile_cache()
    if command == "map":  # Its workers take the other cores, and NumPy reads this as it is imported.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    status = _run(sys.argv[1:], own_process=True)
    workers.stop()  # Python would wait for one that is still starting.
    gc.freeze()  # Nothing needs collecting at exit.
    return status


def _run(words: Sequence[str], *, own_process: bool) -> int:
    log, printer = logging.getLogger("csmap"), logging.StreamHandler(sys.stdout)
    level = log.level
    try:
        with warnings.catch_warnings(action="always", category=CsmapWarning):
            warnings.showwarning = lambda text, *_, **__: print(f"csmap: warning: {text}", file=sys.stderr)
            args = parse(words, own_process)
            if getattr(args, "state", None):  # The log says what it gained, and how much was recomputed.
                log.addHandler(printer)
                log.setLevel(logging.INFO)
            args.run(args)
    except BrokenPipeError:  # The output's reader has stopped, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (CsmapError, OSError) as error:
        print(f"csmap: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("csmap: interrupted", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
    return 0
