"""The two ways of dividing tasks among ranks. Each takes the tasks' costs, and returns each rank's task numbers."""

from collections.abc import Sequence


def split_in_order(costs: Sequence[float], ranks: int) -> list[list[int]]:
    """Give each rank an unbroken run of tasks, of about equal cost. Neighbouring tasks can then share their set-up."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    total_cost = sum(costs)
    cost_so_far = 0.0
    for task, cost in enumerate(costs):
        rank = int(ranks * cost_so_far / total_cost) if total_cost else 0
        shares[min(rank, ranks - 1)].append(task)
        cost_so_far += cost
    return shares


def split_longest_first(costs: Sequence[float], ranks: int) -> list[list[int]]:
    """Hand out the tasks from the costliest down, each to the rank that has the least work so far."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [0.0] * ranks
    for task in sorted(range(len(costs)), key=lambda task: -costs[task]):
        rank = loads.index(min(loads))
        shares[rank].append(task)
        loads[rank] += costs[task]
    return [sorted(share) for share in shares]
