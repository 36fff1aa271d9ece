"""From a kind of product and a key to its target, through whichever stage has the recipe."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from taumpi.engine.fingerprints import Inputs
from taumpi.engine.identities import identity_of
from taumpi.engine.targets import Recipe, Target
from taumpi.errors import UserError
from taumpi.products.hdf5 import Tree
from taumpi.products.kind import Product
from taumpi.tracing import Read, listening

MAIN = ""  # the name of the plan that is no variant's
Key: TypeAlias = tuple[str, ...]  # tells the products of one kind apart, as a pair's name does
RecipeMethod: TypeAlias = Callable[..., Recipe | Target | None]
M = TypeVar("M", bound=RecipeMethod)


def makes(product: Product) -> Callable[[M], M]:
    """Mark a stage's method as the recipe of `product`. Its arguments are the key.

    It may return None if the stage makes no such product, or a target that serves in its place.
    """

    def mark(method: M) -> M:
        vars(method)["product"] = product
        return method

    return mark


class Plan:
    """The stages of one analysis, and the targets that their recipes give. `plan(KIND, *key)` returns a target.

    A variant has its own plan, which is given the `main` one. Where one of its targets equals that of an earlier plan,
    it returns that plan's target, so the product is made once.
    """

    def __init__(
        self, output: Path, inputs: Inputs, *, mock: bool = False, name: str = MAIN, main: "Plan | None" = None
    ) -> None:
        self.output = output
        self.inputs = inputs
        self.mock = mock
        self.name = name
        self.main = main or self
        self.all_plans: dict[str, Plan] = main.all_plans if main else {}  # the main one and every variant's, by name
        self._earlier_plans = list(self.all_plans.values())
        self.all_plans[name] = self
        self.variants: list[Plan] = []  # those that are run along with this one
        self.stages: dict[str, Any] = {}  # by name, in the order in which they run
        self.describe_files: Callable[[Sequence[Target]], list[str]] = lambda targets: []  # for the log
        self.table_names: dict[int, str] = {}  # what starts the keys of each table of the config, by the table's id()
        self._stand_ins: dict[Target, Tree] = main._stand_ins if main else {}
        self._recipes: dict[Product, list[tuple[str, RecipeMethod]]] = {}  # each with the name of its stage
        self._targets: dict[tuple[Product, Key], Target | None] = {}
        self._consulted: dict[tuple[Product, Key], set[Read]] = {}

    def add(self, name: str, stage: object) -> None:
        """Append a stage, and register its recipes."""
        self.stages[name] = stage
        for member_name in dir(type(stage)):
            member = getattr(type(stage), member_name)
            if hasattr(member, "product"):
                self._recipes.setdefault(member.product, []).append((name, getattr(stage, member_name)))

    def stage_of(self, target: Target) -> Any:
        """Return the stage that makes a target, in the plan that owns it."""
        return self.all_plans[target.owner].stages[target.stage]

    def __call__(self, product: Product, *key: str) -> Target:
        """Return the target of this kind and key."""
        target = self.find(product, *key)
        if target is None:
            raise LookupError(f"no stage makes {product.path.format(*key)}")
        return target

    def find(self, product: Product, *key: str) -> Target | None:
        """Return the target of this kind and key, or None if the analysis has no such product."""
        if (product, key) not in self._targets:
            target = self._from_recipe(product, key)
            self._targets[product, key] = self._earliest_equal(target) if target else None
        return self._targets[product, key]

    def find_each(self, product: Product, keys: Sequence[Key]) -> list[Target]:
        """Return the targets of those keys for which the analysis has such a product."""
        targets = [self.find(product, *key) for key in keys]
        return [target for target in targets if target is not None]

    @contextmanager
    def standing_in(self) -> Iterator[dict[Target, Tree]]:
        """Yield a dict to fill. Inside this block, a target that is in it reads as its tree there, and not its file."""
        try:
            yield self._stand_ins
        finally:
            self._stand_ins.clear()

    def consulted_for(self, target: Target) -> set[Read]:
        """Return the config keys and files that a target's recipe, and those of its ancestors, have consulted."""
        self.find(target.product, *target.key)  # a target may have come from another rank
        return self._consulted[target.product, target.key]

    def _earliest_equal(self, target: Target) -> Target:
        for plan in self._earlier_plans:
            try:
                earlier = plan(target.product, *target.key)
            except (LookupError, UserError):  # that plan may not know the key, or may lack a file
                continue
            if earlier.fingerprint == target.fingerprint:
                return earlier
        return target

    def _from_recipe(self, product: Product, key: Key) -> Target | None:
        for stage_name, recipe_method in self._recipes.get(product, ()):
            consulted: set[Read] = set()
            with listening(consulted.add):
                recipe = recipe_method(*key)
                if isinstance(recipe, Target):
                    return recipe
                if recipe is None:
                    continue
                target = self._target(stage_name, product, key, recipe)
            for parent in recipe.parents:
                consulted |= self.consulted_for(parent)
            self._consulted[product, key] = consulted
            return target
        return None

    def _target(self, stage_name: str, product: Product, key: Key, recipe: Recipe) -> Target:
        mock = self.mock and product.of_data
        identity = identity_of(product, recipe, self.inputs, mock=mock)
        return Target(
            stage_name,
            product,
            key,
            path=self.output / product.path.format(*key),
            fingerprint=identity.fingerprint,
            mock=mock,
            light=recipe.light,
            parents=(*recipe.parents, *recipe.reads),
            identity=identity,
            settings=recipe.settings,
            output=self.main.output,
            owner=self.name,
            stand_ins=self._stand_ins,
        )
