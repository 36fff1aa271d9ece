"""The rule that a stage reads only what the recipes of its targets have declared.

A recipe declares the products in its `parents` and `reads`. It also declares each config key and file that it, or the
recipe of an ancestor, has consulted. Reading anything else could leave a product that looks up to date and is not.
"""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from taumpi.engine.plan import Plan
from taumpi.engine.targets import Target
from taumpi.tracing import FileRead, KeyRead, ProductRead, Read, listening

ENFORCING_VARIABLE = "TAUMPI_ENFORCE_RECIPES"  # the environment variable that turns the rule on. The tests set it


class UndeclaredRead(RuntimeError):
    """A fault in a stage: it has read something that its recipe does not declare."""


def _declared_by(plan: Plan, targets: Sequence[Target]) -> set[Read]:
    declared: set[Read] = set()
    for target in targets:
        declared |= plan.consulted_for(target)
        for product in (target, *target.parents):
            declared |= {ProductRead(product.path), FileRead(str(product.path))}
    return declared


def only_declared_reads(plan: Plan, targets: Sequence[Target]) -> AbstractContextManager[None]:
    """Return a context in which `plan`'s targets are built. With the rule on, an undeclared read raises."""
    if not os.environ.get(ENFORCING_VARIABLE):
        return listening(None)
    declared = _declared_by(plan, targets)
    folders_of_own_work = {target.checkpoints.folder for target in targets}

    def refuse_if_undeclared(read: Read) -> None:
        if read in declared:
            return
        if not isinstance(read, KeyRead):
            if Path(read.path).parent in folders_of_own_work:
                return
            what = str(read.path)
        elif read.table_id in plan.table_names:
            what = f"the key {plan.table_names[read.table_id]}{read.key}"
        else:
            return  # a table that the stage has made for itself, from keys that were traced
        names = ", ".join(str(target.path.relative_to(plan.output)) for target in targets)
        raise UndeclaredRead(f"{what} was read while making {names}, and no recipe of these declares it.")

    return listening(refuse_if_undeclared)
