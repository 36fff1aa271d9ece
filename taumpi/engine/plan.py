"""From a kind of product and a key to its target, through whichever stage has the recipe."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from taumpi.engine.fingerprints import Inputs
from taumpi.engine.identities import identity_of
from taumpi.engine.targets import Product, Recipe, Target
from taumpi.errors import UserError
from taumpi.tracing import Read, listening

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
        self.table_names: dict[int, str] = {}  # what starts the keys of each table of the config, by the table's id()
        self._consulted: dict[tuple[Product, tuple[str, ...]], set[Read]] = {}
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
            consulted: set[Read] = set()
            with listening(consulted.add):
                recipe = recipe_of(*key)
                if isinstance(recipe, Recipe):
                    target = self._target(stage, product, key, recipe)
                    self._consulted[product, key] = consulted.union(*map(self.consulted_for, recipe.parents))
                    return target
            if recipe:
                return recipe
        return None

    def _target(self, stage: str, product: Product, key: tuple[str, ...], recipe: Recipe) -> Target:
        mock = self.mock and product.of_data
        identity = identity_of(product, recipe, self.inputs, mock=mock)
        return Target(
            stage,
            product,
            key,
            path=self.output / product.path.format(*key),
            fingerprint=identity.fingerprint,
            mock=mock,
            light=recipe.light,
            parents=(*recipe.parents, *recipe.reads),
            identity=identity,
            settings=recipe.settings,
            owner=self.name,
        )

    def consulted_for(self, target: Target) -> set[Read]:
        """Return the config keys and files that a target's recipe, and those of its ancestors, have consulted."""
        self.find(target.product, *target.key)  # a target may have come from another rank
        return self._consulted[target.product, target.key]

    def __call__(self, product: Product, *key: str) -> Target:
        if target := self.find(product, *key):
            return target
        raise LookupError(f"no stage makes {product.path.format(*key)}")
