"""The recipe for a product, and the target that results: a file with a fingerprint."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from taumpi.engine.checkpoints import Checkpoints
from taumpi.errors import UserError
from taumpi.products.hdf5 import Tree, is_stored, read_product, write_product
from taumpi.products.kind import Product
from taumpi.products.stamps import Identity
from taumpi.tracing import ProductRead, note_read


@dataclass(frozen=True)
class SidePart:
    """A part of a product that most of its children do not read, and what that part alone depends on.

    A change to it makes the product stale and leaves the children as they are. A child that does read the part must
    declare the same settings and corrections itself.
    """

    settings: Mapping[str, Any]
    revisions: Collection[int] = ()  # those that corrected nothing but this part


@dataclass(frozen=True)
class Recipe:
    """What a product is made from. Its stage may read nothing else while it makes the product.

    `settings` are the values and files that the product depends on, and `parents` the products. Both enter the
    fingerprint. `reads` are products that are needed too, but of which only the part that those two fix matters.

    A new revision makes every earlier product of its kind stale, unless it is listed in `unaffected_by`. A recipe lists
    it there when the corrected fault cannot arise with these settings.
    """

    settings: Mapping[str, Any]
    parents: Sequence["Target"] = ()
    reads: Sequence["Target"] = ()
    light: bool = False  # it only converts users' files, so a later stage makes it unasked
    unaffected_by: Collection[int] = ()
    side_part: SidePart | None = None
    superseded: "Recipe | None" = None  # that of 1bc0f9e, if a6b2680 corrected its result
    # Settings that releases up to a6b2680 lacked. Their products stay valid, whatever these are.
    later_settings: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Target:
    """One product that a run needs: where it lies, and what it must have been made from."""

    stage: str
    product: Product
    key: tuple[str, ...]
    path: Path
    fingerprint: str
    mock: bool
    light: bool
    parents: tuple["Target", ...] = field(compare=False, repr=False)  # the recipe's parents, and then its reads
    identity: Identity = field(compare=False, repr=False)
    settings: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    output: Path | None = field(default=None, compare=False, repr=False)  # the run's folder, in which it lies
    owner: str = ""  # the variant whose plan makes it, or "" for the main one
    stand_ins: Mapping["Target", Tree] = field(default_factory=dict, compare=False, repr=False)  # see Plan.standing_in

    @property
    def owner_prefix(self) -> str:
        """What starts a message about a variant's product. The main analysis has none."""
        return f"variants.{self.owner}: " if self.owner else ""

    @property
    def stamp(self) -> Tree:
        """The attributes that every product has."""
        return {"stage": self.stage, "mock": self.mock} | self.identity.stamp

    def exists(self) -> bool:
        """Say whether its file has been written, by any rank. That file may be stale."""
        return is_stored(self.path, self.output)

    def read(self, only: Collection[str] | None = None) -> Tree:
        """Return the stored product, or its attributes and the members in `only`. A stale one is refused.

        The checksums are not read again. Large arrays are mapped, so a node holds one copy.
        """
        if self in self.stand_ins:
            return dict(self.stand_ins[self])
        note_read(ProductRead(self.path))
        tree = read_product(self.path, only, mapped=True, verify=False)
        mismatch = self.identity.mismatch(tree)
        if mismatch:
            raise UserError(f"{self.path} is stale: {mismatch.value}.\nMake it with tau-{self.stage}.")
        return tree

    def write(self, tree: Mapping[str, Any]) -> None:
        """Store the product, with its stamp."""
        write_product(self.path, {**tree, **self.stamp})

    @property
    def checkpoints(self) -> Checkpoints:
        """The finished parts of the work on this product."""
        return Checkpoints(self.path.with_name(f".{self.path.name}.parts"), self.stamp, self.identity, self.output)


def of_kind(product: Product, targets: Sequence[Target]) -> list[Target]:
    """Return those of the targets that are of one kind."""
    return [target for target in targets if target.product == product]


def with_ancestors(targets: Sequence[Target], *, same_stage: bool = False) -> list[Target]:
    """Return the targets and all that they depend on, each once, parents first."""
    ordered: dict[Target, None] = {}  # a set that keeps its order

    def visit(target: Target) -> None:
        if target in ordered:
            return
        for parent in target.parents:
            if parent.stage == target.stage or not same_stage:
                visit(parent)
        ordered[target] = None

    for target in targets:
        visit(target)
    return list(ordered)
