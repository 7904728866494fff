"""One launch of a study: its inputs, the rows that it has finished, and its table."""

import csv
import hashlib
import io
import json
from functools import cached_property

import jax

from csmap_jax.config import resolve_config
from csmap_jax.config.prior import PriorSpec
from csmap_jax.errors import CsmapError
from csmap_jax.formats.staging import write_file
from csmap_jax.prior.model import untrained_prior
from csmap_jax.prior.store import describe_prior, load_prior
from experiments.studies.settings import UNTRAINED


class Run:
    def __init__(self, config, workdir):
        self.config, self.sweep, self.workdir = config, config.sweep, workdir
        # Settings that only select rows stay out of the cache key, so that a sweep can be extended.
        settings = config.to_dict()
        self._settings = {
            name: settings[name] for name in settings.keys() - {"study", "sweep", "methods", "protocols"}
        }
        self._settings["weights"] = config.prior != UNTRAINED and describe_prior(config.prior)["sha256"]

    @cached_property
    def prior(self):
        mixed = self.config.csmap.generative.mixed_precision
        if self.config.prior != UNTRAINED:
            return load_prior(self.config.prior, mixed=mixed)
        return jax.jit(
            lambda: untrained_prior(PriorSpec.from_dict(self.config.training.prior), mixed=mixed)
        )()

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
        """The folder of the work for these labels. Its name includes a hash of the settings."""
        key = json.dumps([self._settings, labels], sort_keys=True).encode()
        return (
            self.workdir / kind / "-".join([*map(str, labels.values()), hashlib.sha256(key).hexdigest()[:8]])
        )

    def row(self, labels, measure, *arguments):
        """The labels and the result of `measure(*arguments)`, which is cached in the workdir."""
        path = self.folder(f"rows/{self.config.study}", labels) / "row.json"
        if not path.exists():
            write_file(
                path, [json.dumps(labels | measure(*arguments), default=lambda x: x.tolist()).encode()]
            )
        row = json.loads(path.read_bytes())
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


def _columns(row):
    """The scalar entries of a row. Lists are used only by figures."""
    return {name: value for name, value in row.items() if not isinstance(value, list)}


def _cell(value):
    if isinstance(value, float):
        return f"{value:.1f}" if abs(value) >= 10 else f"{value:.3g}"
    return "" if value is None else str(value)
