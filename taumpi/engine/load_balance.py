"""Dividing tasks among ranks. Each function returns each rank's task numbers."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise

BISECTIONS = 40  # of the deadline, which leave it exact to about 12 figures


def split_evenly(count: int, ranks: int) -> list[list[int]]:
    """Give each rank an unbroken run of tasks, as nearly of one length as can be."""
    edges = [math.ceil(count * rank / ranks) for rank in range(ranks + 1)]
    return [list(range(start, stop)) for start, stop in pairwise(edges)]


def split_in_order(costs: Sequence[float], set_up_costs: Sequence[float], ranks: int) -> list[list[int]]:
    """Give each rank an unbroken run of tasks, cut so that the last rank finishes as early as it can.

    A rank that starts at a task also pays its set-up cost, for what it would otherwise have kept from the task before.
    """
    elapsed = [0.0, *accumulate(costs)]

    def edges_for(deadline: float) -> list[int]:
        """Let each rank in turn take as many tasks as it can finish by the deadline."""
        edges = [0]
        for _ in range(ranks):
            start = edges[-1]
            set_up = set_up_costs[start] if start < len(costs) else 0
            stop = bisect_right(elapsed, elapsed[start] + deadline - set_up) - 1
            edges.append(max(start, stop))
        return edges

    too_early = 0.0
    late_enough = 2 * (elapsed[-1] + sum(set_up_costs))
    for _ in range(BISECTIONS):
        deadline = (too_early + late_enough) / 2
        if edges_for(deadline)[-1] == len(costs):
            late_enough = deadline
        else:
            too_early = deadline
    return [list(range(start, stop)) for start, stop in pairwise(edges_for(late_enough))]


def split_longest_first(costs: Sequence[float], ranks: int) -> list[list[int]]:
    """Hand out the tasks from the costliest down, each to the rank that has the least work so far."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [0.0] * ranks
    for task in sorted(range(len(costs)), key=lambda task: -costs[task]):
        rank = loads.index(min(loads))
        shares[rank].append(task)
        loads[rank] += costs[task]
    return [sorted(share) for share in shares]
