"""A measured figure, and how it is timed."""

import time
from collections.abc import Callable, Iterable, Iterator
from statistics import median
from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f">= {self.at_least:g}"
        return "" if self.at_most is None else f"<= {self.at_most:g}"

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def median_ms(work: Callable[[], object], seconds: float = 0.2) -> float:
    """The median time of `work`, called once to warm up and then for `seconds`, three times at least."""
    work()
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return 1e3 * median(times)


def median_of_rounds(measure: Callable[[], Iterable[Figure]], rounds: int = 5) -> Iterator[Figure]:
    """Each figure's median. A machine's speed can drift, so a ratio is taken within each round."""
    for repeats in zip(*(list(measure()) for _ in range(rounds)), strict=True):
        yield repeats[0]._replace(value=median(each.value for each in repeats))
