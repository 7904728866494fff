"""One launch of a study: its inputs, the rows that it has finished, and its table."""

import csv
import hashlib
import io
import json
from functools import cached_property
from pathlib import Path

import jax

from csmap_jax.config import resolve_config
from csmap_jax.config.prior import PriorSpec
from csmap_jax.errors import CsmapError
from csmap_jax.formats.staging import write_file
from csmap_jax.prior.model import untrained_prior
from csmap_jax.prior.store import describe_prior, load_prior
from csmap_jax.runtime import source_digest
from experiments.studies.settings import UNTRAINED


class Run:
    def __init__(self, config, workdir):
        self.config, self.sweep, self.workdir = config, config.sweep, workdir
        # Everything that a result may depend on. The study and its methods are in a result's own labels.
        own = {name: value for name, value in config.to_dict().items() if name not in ("study", "methods")}
        weights = config.prior != UNTRAINED and describe_prior(config.prior)["sha256"]
        inputs = [config.data, Path(__file__).parent, *config.training.data.sources]
        if config.data and Path(config.data).resolve() in workdir.resolve().parents:
            raise CsmapError("the workdir cannot lie inside the data's folder")
        self._key = [own, weights, source_digest(), [_digest(Path(path)) for path in inputs if path]]

    @cached_property
    def prior(self):
        if self.config.prior != UNTRAINED:
            return load_prior(self.config.prior)
        return jax.jit(lambda: untrained_prior(PriorSpec.from_dict(self.config.training.prior)))()

    def settings(self, *changes):
        """csmap's whole config, with each of these changes in turn."""
        config = self.config.csmap
        for change in changes or [None]:
            config = resolve_config(config, change)
        return config

    def chosen(self, methods):
        if unknown := set(self.config.methods) - set(methods):
            raise CsmapError(f"unknown method {min(unknown)}: choose from {', '.join(methods)}")
        return [name for name in methods if name in (self.config.methods or methods)]

    def folder(self, kind, labels):
        """The folder of the work for these labels. Its name has a hash of the settings, data and code."""
        key = json.dumps([self._key, labels], sort_keys=True).encode()
        return (
            self.workdir / kind / "-".join([*map(str, labels.values()), hashlib.sha256(key).hexdigest()[:8]])
        )

    def cached(self, kind, labels, measure):
        """The labels and the dictionary that `measure()` returns, which is kept in the workdir."""
        path = self.folder(f"rows/{kind}", labels) / "row.json"
        if not path.exists():
            write_file(path, [json.dumps(labels | measure(), default=lambda x: x.tolist()).encode()])
        return json.loads(path.read_bytes())

    def row(self, labels, measure, *arguments):
        """A row of this study's table, which is printed too."""
        row = self.cached(self.config.study, labels, lambda: measure(*arguments))
        print(*(f"{name}: {_cell(value)};" for name, value in _columns(row).items()), flush=True)
        return row

    def write_table(self, rows):
        names = list(dict.fromkeys(name for row in rows for name in _columns(row)))
        cells = [[_cell(row.get(name)) for name in names] for row in rows]
        lines = ["| " + " | ".join(line) + " |\n" for line in (names, ["---"] * len(names), *cells)]
        write_file(self.workdir / "table.md", [line.encode() for line in lines])
        text = io.StringIO()
        csv.writer(text).writerows([names, *([row.get(name) for name in names] for row in rows)])
        write_file(self.workdir / "table.csv", [text.getvalue().encode()])


def _digest(root):
    """Of the names and contents of a file or a folder's files."""
    digest = hashlib.sha256()
    for path in sorted([root, *root.rglob("*")]):
        if path.is_file() and path.suffix != ".pyc":
            digest.update(bytes(path.relative_to(root)) + path.read_bytes())
    return digest.hexdigest()


def _columns(row):
    """The scalar entries of a row. Lists are used only by figures."""
    return {name: value for name, value in row.items() if not isinstance(value, list)}


def _cell(value):
    if isinstance(value, float):
        return f"{value:.1f}" if abs(value) >= 10 else f"{value:.3g}"
    return "" if value is None else str(value)
