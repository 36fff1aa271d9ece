"""Dealing tasks to ranks by their expected times."""

from bisect import bisect_right
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import accumulate


@dataclass(frozen=True)
class Effort:
    """A task's seconds. A rank also spends `set_up`, unless its last task was of the same `group`."""

    seconds: float
    set_up: float = 0
    group: Hashable = None


def balance(costs: Sequence[float], ranks: int) -> list[list[int]]:
    """Deal tasks to ranks, dearest first, each to the rank with the least work so far."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [0.0] * ranks
    for task in sorted(range(len(costs)), key=lambda i: -costs[i]):
        rank = loads.index(min(loads))
        shares[rank].append(task)
        loads[rank] += costs[task]
    return [sorted(share) for share in shares]


def consecutive(count: int, ranks: int) -> list[range]:
    """Cut `count` tasks into one unbroken run a rank, so that neighbours can share their set-up."""
    return [range(-(-count * rank // ranks), -(-count * (rank + 1) // ranks)) for rank in range(ranks)]


def runs(efforts: Sequence[Effort], busy: Sequence[float]) -> list[range]:
    """Cut tasks into the unbroken runs that end soonest, for ranks that are first `busy` for so many seconds."""
    follows = [place > 0 and efforts[place - 1].group == own.group for place, own in enumerate(efforts)]
    elapsed = [0.0, *accumulate(own.seconds + own.set_up * (not f) for own, f in zip(efforts, follows, strict=True))]
    repeated = [*(own.set_up * f for own, f in zip(efforts, follows, strict=True)), 0.0]

    def cut(deadline: float) -> list[range]:
        found, start = [], 0
        for delay in busy:
            stop = max(start, bisect_right(elapsed, elapsed[start] + deadline - delay - repeated[start]) - 1)
            found.append(range(start, stop))
            start = stop
        return found

    early, late = 0.0, 1 + max(busy) + elapsed[-1]
    for _ in range(30):
        middle = (early + late) / 2
        early, late = (early, middle) if cut(middle)[-1].stop == len(efforts) else (middle, late)
    return cut(late)


def pieces(run: range, efforts: Sequence[Effort]) -> list[range]:
    """Cut a run into pieces that shrink towards its end, though never to less than their set-up is worth."""
    found = []
    while run:
        first = efforts[run[0]]
        size = max(len(run) // 4, 1 + int(first.set_up / first.seconds))
        found.append(run[:size])
        run = run[size:]
    return found
