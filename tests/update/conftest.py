from dataclasses import replace

import pytest

DAY = 86_400.0


@pytest.fixture(scope="session")
def passes(drive_of, frames_along):
    """Makes drives along a street that has these lines, one on each of `days`."""

    def make(lines, days, route=((0, -1.75), (120, -1.75))):
        drives = [drive_of(frames_along(route, lines, seed=day), f"day-{day}") for day in days]
        return [replace(d, times=d.times + day * DAY) for d, day in zip(drives, days, strict=True)]

    return make
