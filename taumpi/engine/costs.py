"""What making some targets will cost, and the refusal of work that cannot fit in memory."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from taumpi.engine.allocation import node_memory
from taumpi.errors import UserError

INTERPRETER = 8e7  # bytes that a rank does not share, with the libraries loaded
RESIDENT = 3e8  # the libraries' code, and the freed memory and mapped products that earlier stages leave


@dataclass(frozen=True)
class Cost:
    tasks: int = 1
    seconds: float = 0
    memory: float = 0  # bytes that each working rank holds
    shared: float = 0  # bytes of mapped files, held once on a node
    disk: float = 0
    group: Hashable = None  # the targets of one group are made by the same tasks


def total(costs: Sequence[Cost]) -> Cost:
    tasks = {place if cost.group is None else cost.group: cost.tasks for place, cost in enumerate(costs)}
    return Cost(
        tasks=max(1, sum(tasks.values())),
        seconds=sum(cost.seconds for cost in costs),
        memory=INTERPRETER + max((cost.memory for cost in costs), default=0),
        shared=RESIDENT + max((cost.shared for cost in costs), default=0),
        disk=sum(cost.disk for cost in costs),
    )


def check_memory(stage: str, cost: Cost, node_size: int, to_save_memory: str) -> None:
    """Mapped products are left out: the system can drop them and read them again."""
    ranks, available = min(node_size, cost.tasks), node_memory(node_size)
    if ranks * cost.memory > available:
        remedy = "Use fewer ranks on a node" if cost.memory < available else to_save_memory
        raise UserError(
            f"tau-{stage} needs about {ranks * cost.memory / 1e9:.1f} GB of memory ({cost.memory / 1e9:.1f} GB for "
            f"each of {ranks} ranks), and has {available / 1e9:.1f} GB on this node.\n"
            f"{remedy}, or set TAUMPI_MEMORY_GB to try anyway."
        )
