"""From a recipe to the fingerprint and the revisions that its product must have."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from taumpi.engine.fingerprints import Inputs, digest
from taumpi.engine.targets import Recipe
from taumpi.products.kind import Product
from taumpi.products.stamps import FIRST_REVISION, Identity


def _least_revision(product: Product, recipe: Recipe) -> int:
    """Return the last revision that corrected a fault which could reach this recipe's product."""
    corrections = range(FIRST_REVISION + 1, product.revision + 1)
    relevant = [revision for revision in corrections if revision not in recipe.unaffected_by]
    return max(relevant, default=FIRST_REVISION)


def _highest(revisions: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """Merge several tables of revisions by kind, keeping the highest of each kind."""
    merged: dict[str, int] = {}
    for table in revisions:
        for kind, revision in table.items():
            merged[kind] = max(revision, merged.get(kind, FIRST_REVISION))
    return merged


def identity_of(product: Product, recipe: Recipe, inputs: Inputs, *, mock: bool) -> Identity:
    """Return the identity of the product that `recipe` describes. `inputs` knows the files that it names."""
    side = recipe.side_part
    if side is None:
        return _identity(product, recipe, inputs, mock)
    main = replace(recipe, unaffected_by=[*recipe.unaffected_by, *side.revisions])
    whole = replace(recipe, settings={**recipe.settings, **side.settings}, superseded=recipe.superseded or recipe)
    return replace(_identity(product, whole, inputs, mock), main_part=_identity(product, main, inputs, mock))


def _inherited(recipe: Recipe) -> list[Identity]:
    """Return the identity of what a product takes from each of its parents."""
    return [parent.identity.main_part or parent.identity for parent in recipe.parents]


def _identity(product: Product, recipe: Recipe, inputs: Inputs, mock: bool) -> Identity:
    def digest_with(source: Recipe, parent_fingerprints: Sequence[str | None]) -> str:
        return digest([product.name, inputs.describe(source.settings), parent_fingerprints, mock])

    parents = _inherited(recipe)
    fingerprint = digest_with(recipe, [parent.fingerprint for parent in parents])
    samples = inputs.samples_in(recipe.settings)
    if samples:
        fingerprint = digest([fingerprint, samples])
    if recipe.later_settings:
        fingerprint = digest([fingerprint, inputs.describe(recipe.later_settings)])

    superseded = recipe.superseded or recipe
    superseded_parents = [parent.superseded_fingerprint for parent in _inherited(superseded)]
    revision = {product.name: product.revision}
    least_revision = {product.name: _least_revision(product, recipe)}
    return Identity(
        fingerprint,
        revisions=_highest([revision, *(parent.revisions for parent in parents)]),
        least_revisions=_highest([least_revision, *(parent.least_revisions for parent in parents)]),
        unsampled_fingerprint=digest_with(recipe, [parent.unsampled_fingerprint for parent in parents]),
        superseded_fingerprint=digest_with(superseded, superseded_parents),
    )
