"""A pytest plugin that splits the suite over two runs, so that no test runs twice.

`--save-skipped=FILE` records what a run skips, and `--only-skipped=FILE` runs exactly that.
"""

import json
from pathlib import Path


def pytest_addoption(parser):
    parser.addoption("--save-skipped", type=Path)
    parser.addoption("--only-skipped", type=Path)


def pytest_terminal_summary(terminalreporter, config):
    if (path := config.getoption("save_skipped")) and not hasattr(config, "workerinput"):
        path.write_text(json.dumps([report.nodeid for report in terminalreporter.stats.get("skipped", [])]))


def pytest_collection_modifyitems(config, items):
    if path := config.getoption("only_skipped"):
        skipped = set(json.loads(path.read_text()))
        # A module that skips as a whole is recorded by its path.
        items[:] = [item for item in items if skipped & {item.nodeid, item.nodeid.partition("::")[0]}]
