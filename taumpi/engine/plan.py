"""From a kind of product and a key to its target, through whichever stage has the recipe."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from taumpi.engine.fingerprints import Inputs, digest
from taumpi.engine.targets import Product, Recipe, Target
from taumpi.errors import UserError

F = TypeVar("F", bound=Callable[..., Recipe | Target | None])


def makes(product: Product) -> Callable[[F], F]:
    """Mark a stage's method as the recipe of `product`. Its arguments are the key.

    It may return None if the stage makes no such product, or a target that serves in its place.
    """

    def mark(recipe: F) -> F:
        vars(recipe)["product"] = product
        return recipe

    return mark


class Plan:
    """A variant has its own plan, in the `family` of the `main` one, and takes over any equal target of an elder."""

    def __init__(
        self, output: Path, inputs: Inputs, *, mock: bool = False, name: str = "", main: "Plan | None" = None
    ) -> None:
        self.output, self.inputs, self.mock, self.name = output, inputs, mock, name
        self.family: dict[str, Plan] = main.family if main else {}
        self._elders, self.family[name] = list(self.family.values()), self
        self.variants: list[Plan] = []  # those that are run along with this one
        self._found: dict[tuple[Product, tuple[str, ...]], Target | None] = {}
        self.stages: dict[str, Any] = {}  # by name, in the order in which they run
        self.files_read: Callable[[Sequence[Target]], list[str]] = lambda _: []  # a line on each of the user's files
        self._recipes: dict[Product, list[tuple[str, Callable[..., Recipe | Target | None]]]] = {}

    def add(self, name: str, stage: object) -> None:
        self.stages[name] = stage
        for member in dir(type(stage)):
            if product := getattr(getattr(type(stage), member), "product", None):
                self._recipes.setdefault(product, []).append((name, getattr(stage, member)))

    def stage_of(self, target: Target) -> Any:
        return self.family[target.owner].stages[target.stage]

    def find(self, product: Product, *key: str) -> Target | None:
        if (product, key) not in self._found:
            own = self._own(product, key)
            self._found[product, key] = own and self._inherited(own)
        return self._found[product, key]

    def _inherited(self, own: Target) -> Target:
        for elder in self._elders:
            with suppress(LookupError, UserError):  # it may not know the key, or may lack a file
                if (theirs := elder(own.product, *own.key)).fingerprint == own.fingerprint:
                    return theirs
        return own

    def _own(self, product: Product, key: tuple[str, ...]) -> Target | None:
        for stage, recipe_of in self._recipes.get(product, ()):
            if isinstance(recipe := recipe_of(*key), Recipe):
                mock, parents = self.mock and product.of_data, [parent.fingerprint for parent in recipe.parents]
                fingerprint = digest([product.name, self.inputs.describe(recipe.settings), parents, mock])
                path, needed = self.output / product.path.format(*key), (*recipe.parents, *recipe.reads)
                details = recipe.light, needed, recipe.settings, self.name
                return Target(stage, product, key, path, fingerprint, mock, *details)
            if recipe:
                return recipe
        return None

    def __call__(self, product: Product, *key: str) -> Target:
        if target := self.find(product, *key):
            return target
        raise LookupError(f"no stage makes {product.path.format(*key)}")
