"""Every release's names, arguments, flags and settings are still there."""

import json
from pathlib import Path

import pytest

from tests.released import interface

RELEASES = sorted(Path(__file__).parent.glob("interface-*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def accepts_the_calls_of(new, old):
    by_name = {name: required for name, _, required in new}
    old_positional, new_positional = ([p[0] for p in row if "POSITIONAL" in p[1]] for row in (old, new))
    return (
        new_positional[: len(old_positional)] == old_positional
        and all(name in by_name and by_name[name] <= required for name, _, required in old)
        and all(name in [p[0] for p in old] for name, kind, required in new if required and "VAR" not in kind)
    )


def test_the_comparison_notices_breaks():
    old = [["a", "POSITIONAL_OR_KEYWORD", True], ["b", "POSITIONAL_OR_KEYWORD", False]]
    assert accepts_the_calls_of([*old, ["c", "KEYWORD_ONLY", False]], old)
    for new in (
        old[:1],
        old[::-1],
        [*old, ["c", "KEYWORD_ONLY", True]],
        [old[0], ["b", "KEYWORD_ONLY", False]],
    ):
        assert not accepts_the_calls_of(new, old)


def test_released_calls_still_bind(released):
    found = {name: interface.find(name) for name in released["signatures"]}
    broken = [
        name
        for name, old in released["signatures"].items()
        if old is not None and not accepts_the_calls_of(interface.parameters(found[name]), old)
    ]
    assert broken == []


def test_released_flags_keep_their_choices(released):
    now = interface.flags()
    for command, flags in released["flags"].items():
        for flag, choices in flags.items():
            offered = now[command][flag]
            assert offered is None or (choices and set(choices) <= set(offered)), (command, flag)


def test_released_settings_keep_their_types_or_are_retired(released):
    now, retired = (
        interface.settings(),
        json.loads((interface.ROOT / "csmap_jax/config/retired.json").read_text()),
    )
    for config, types in released["settings"].items():
        kept = {name: kind for name, kind in types.items() if name in now[config] or name not in retired}
        assert {name: now[config].get(name) for name in kept} == kept
