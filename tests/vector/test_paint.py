import itertools
from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.config import Settings
from csmap_jax.vector.mapping import vector_map
from csmap_jax.vector.paint import _likeliest
from tests.vector.roads import beside, drive_along

ROUTE = [(0, 0, 0), (90, 0, 0)]


def divider(start, stop, marking=None, colour=None):
    return ("divider", beside([(start, 0, 0), (stop, 0, 0)], 0), marking, colour)


def paints(*drives):
    """From west to east, where each line starts, and its paint as an eastbound driver sees it."""
    lines = sorted(vector_map(drives, Settings()).lines, key=lambda line: line.points[:, 0].min())
    assert all(line.points[0, 0] < line.points[-1, 0] for line in lines)
    return [(pytest.approx(line.points[0, 0], abs=1.5), line.marking, line.colour) for line in lines]


@pytest.mark.parametrize("flat", [False, True])
def test_a_line_is_split_where_its_paint_changes_and_unknown_where_none_was_reported(flat):
    lines = [
        divider(0, 25, "dashed", "white"),
        divider(25, 45, "solid", "white"),
        divider(45, 70, None, "yellow"),
        divider(70, 90),
    ]
    drive = drive_along(ROUTE, lines, "a")
    assert paints(replace(drive, heights=None) if flat else drive) == [
        (0, "dashed", "white"),
        (25, "solid", "white"),
        (45, None, "yellow"),
        (70, None, None),
    ]


def test_drives_count_and_not_frames():
    slow = drive_along(ROUTE, [divider(0, 90, "solid")], "slow", stride=2.1)
    quick = [drive_along(ROUTE, [divider(0, 90, "dashed")], name, stride=15) for name in "ab"]
    silent = [drive_along(ROUTE, [divider(0, 90)], name) for name in "cde"]
    assert paints(slow, *quick, *silent) == [(0, "dashed", None)]


@pytest.mark.parametrize("marking", ["solid_dashed", "dashed_solid"])
def test_the_sides_of_a_double_line_hold_in_both_directions(marking):
    for route in (ROUTE, ROUTE[::-1]):
        assert paints(drive_along(route, [divider(0, 90, marking)], "a")) == [(0, marking, None)]


def test_a_short_misreading_does_not_split_a_line():
    lines = [divider(0, 40, "dashed"), divider(40, 44, "solid"), divider(44, 90, "dashed")]
    assert paints(drive_along(ROUTE, lines, "a")) == [(0, "dashed", None)]


def test_the_likeliest_paints_are_those_of_brute_force():
    def score(shares, paints):
        return shares[np.arange(7), paints].sum() - 0.4 * np.count_nonzero(np.diff(paints))

    for shares in np.random.default_rng(0).uniform(size=(20, 7, 2)):
        best = max(score(shares, paints) for paints in itertools.product((0, 1), repeat=7))
        assert score(shares, _likeliest(shares, 0.4)) == pytest.approx(best)
