"""The attributes that say what a product was made from, and whether a stored product is the one that is wanted."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

FIRST_REVISION = 1  # of every kind of product, and so of any product whose stamp lists no revisions


class Mismatch(Enum):
    """Why a stored product is not the one that is wanted. Each value completes the words "it is stale:"."""

    CHANGED = "the settings or inputs have changed since it was made"
    CORRECTED = "it was made by an earlier release, and since corrected"


@dataclass(frozen=True)
class Identity:
    """What a stored product must have been made from, and by which code, to be up to date.

    Both mappings go by the kind of product, and cover the product's ancestors as well as itself. So a correction to one
    kind also reaches all that was made from it.

    Releases up to a6b2680 stamped no revisions, and the other two fingerprints are for their products alone.
    """

    fingerprint: str
    revisions: Mapping[str, int] = field(default_factory=dict)  # that this release makes
    least_revisions: Mapping[str, int] = field(default_factory=dict)  # that are sound for these settings
    unsampled_fingerprint: str | None = None  # without the later settings, and the samples of large inputs
    superseded_fingerprint: str | None = None  # of a result of 1bc0f9e that a6b2680 corrected
    main_part: "Identity | None" = None  # what children depend on, if that is less than the whole

    @property
    def stamp(self) -> dict[str, Any]:
        """The attributes to store."""
        return {"fingerprint": self.fingerprint, "revisions": json.dumps(dict(self.revisions), sort_keys=True)}

    def mismatch(self, stamp: Mapping[str, Any]) -> Mismatch | None:
        """Return why a product with these top-level attributes is stale, or None if it is up to date."""
        stored_revisions = json.loads(stamp.get("revisions", "{}"))
        stored_fingerprint = stamp.get("fingerprint", "")
        if "revisions" in stamp:
            is_same_recipe = stored_fingerprint == self.fingerprint
            # A kind that the stamp lacks was no ancestor then, so the recipe has changed.
            comparable_kinds = [kind for kind in self.least_revisions if kind in stored_revisions]
        else:
            is_same_recipe = stored_fingerprint in (self.fingerprint, self.unsampled_fingerprint)
            comparable_kinds = list(self.least_revisions)

        for kind in comparable_kinds:
            if stored_revisions.get(kind, FIRST_REVISION) < self.least_revisions[kind]:
                return Mismatch.CORRECTED
        if is_same_recipe:
            return None
        if "revisions" not in stamp and stored_fingerprint == self.superseded_fingerprint:
            return Mismatch.CORRECTED
        return Mismatch.CHANGED
