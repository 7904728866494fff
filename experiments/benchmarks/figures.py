"""A benchmark's figure, with its targets."""

import time
from typing import NamedTuple


class Figure(NamedTuple):
    work: str
    beside: str
    ratio: float
    must: float
    aim: float
    detail: str

    def __str__(self):
        met = self.ratio >= self.must if self.aim > self.must else self.ratio <= self.must
        ratio = f"{self.ratio:.3g}x" + ("" if met else " (missed)")
        return (
            f"| {self.work} | {self.beside} | {ratio} | {self.must:.3g}x | {self.aim:.3g}x | {self.detail} |"
        )


HEADER = "| Work | Beside | Ratio | Must | Aim | Measured |\n|---|---|---|---|---|---|"


def best_seconds(*calls, rounds):
    """Each call's shortest time. The calls are interleaved, so that background load affects all alike."""
    times = [[] for _ in calls]
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            own.append(time.perf_counter() - start)
    return [min(own) for own in times]
