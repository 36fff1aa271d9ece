"""What making some targets will cost, and the refusal of work that cannot fit in memory."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from taumpi.engine.allocation import node_memory
from taumpi.errors import UserError

INTERPRETER_BYTES = 8e7  # that a rank does not share, with the libraries loaded
RESIDENT_BYTES = 3e8  # the libraries' code, and the freed memory and mapped products that earlier stages leave


@dataclass(frozen=True)
class Cost:
    """An estimate of what some work takes."""

    tasks: int = 1  # into which it can be cut, and so the most ranks that it can use
    seconds: float = 0  # on one core
    memory: float = 0  # bytes that each working rank holds
    shared: float = 0  # bytes of mapped files, held once on a node
    disk: float = 0  # bytes
    group: Hashable = None  # the targets of one group are made by the same tasks


def total_cost(costs: Sequence[Cost]) -> Cost:
    """Return the cost of one stage, from those of its targets. Times and disk add up, and memory is reused."""
    ungrouped_tasks = sum(cost.tasks for cost in costs if cost.group is None)
    tasks_by_group = {cost.group: cost.tasks for cost in costs if cost.group is not None}
    return Cost(
        tasks=max(1, ungrouped_tasks + sum(tasks_by_group.values())),
        seconds=sum(cost.seconds for cost in costs),
        memory=INTERPRETER_BYTES + max((cost.memory for cost in costs), default=0),
        shared=RESIDENT_BYTES + max((cost.shared for cost in costs), default=0),
        disk=sum(cost.disk for cost in costs),
    )


def check_memory(stage: str, cost: Cost, node_size: int, to_save_memory: str) -> None:
    """Stop if the working ranks of a node would need more memory than it has.

    Mapped products are left out: the system can drop them and read them again.
    """
    ranks = min(node_size, cost.tasks)
    available = node_memory(node_size)
    if ranks * cost.memory > available:
        remedy = "Use fewer ranks on a node" if cost.memory < available else to_save_memory
        raise UserError(
            f"tau-{stage} needs about {ranks * cost.memory / 1e9:.1f} GB of memory ({cost.memory / 1e9:.1f} GB for "
            f"each of {ranks} ranks), and has {available / 1e9:.1f} GB on this node.\n"
            f"{remedy}, or set TAUMPI_MEMORY_GB to try anyway."
        )
