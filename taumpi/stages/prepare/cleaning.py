"""A degraded map less its templates."""

import numpy as np

from taumpi.arrays import Vector
from taumpi.errors import UserError, blame
from taumpi.noise.weighted_cleaning import fit_weighted
from taumpi.sky.cleaning import clean, fit_coefficients
from taumpi.stages.shared import FIELDS, MOSTLY, Sky
from taumpi.stages.shared.base import Tree


def _gain_warnings(name: str, used: Vector, fitted: Vector, errors: Vector) -> list[str]:
    """Marginalising removes a template with the CMB that it holds, so an error in Σα stays as one in the gain."""
    if abs(change := used.sum() - fitted.sum()) < max(0.01, 3 * np.linalg.norm(errors)):
        return []
    return [
        f"the coefficients of {name} sum to {used.sum():.3f}, and the weighted fit gives {fitted.sum():.3f}. If the "
        f"templates hold the CMB, the marginalised map's gain is off by {change / (1 + fitted.sum()):+.1%}. Leave the "
        'coefficients free, with cleaning = "weighted".'
    ]


def cleaned(sky: Sky, name: str, own: Tree, *templates: Tree) -> Tree:
    settings = sky.config.maps[name]
    tree: Tree = {"templates": list(settings.clean_with)}
    for field, word in (item for item in FIELDS.items() if item[0] in own):
        fixed = np.array([getattr(settings.coefficients, word).get(t, np.nan) for t in settings.clean_with])
        maps, share = own[field]["maps"], own[field]["unset_share"]
        for place, template in enumerate(templates):
            if field not in template and np.nan_to_num(fixed[place]):
                raise UserError(f"maps.{name}.coefficients: templates.{settings.clean_with[place]} has no {word}.")
            fixed[place] = fixed[place] if field in template else 0
            share = np.maximum(share, template[field]["unset_share"]) if fixed[place] != 0 else share
        stack = np.array([t[field]["maps"] if field in t else 0 * maps for t in templates]).reshape(-1, *maps.shape)
        with blame(f"maps.{name}.clean_with"):
            sky.refuse_bad_pixels("a template", field, share if templates else 0 * share)
            mask = (share <= MOSTLY) & (sky.mask("cleaning") if templates else True)
            if field == "P" and settings.is_weighted:
                used, errors = fit_weighted(maps, stack, mask, fixed, sky.window[1])
            else:
                used, errors = fit_coefficients(maps, stack, mask, fixed)
            if field == "P" and settings.marginalise and not (settings.is_weighted and errors.all()):
                free = np.where(stack.any(axis=(1, 2)), np.nan, 0)
                tree["warnings"] = _gain_warnings(name, used, *fit_weighted(maps, stack, mask, free, sky.window[1]))
        tree |= dict(zip("T" if field == "T" else "QU", clean(maps, stack, used), strict=True))
        tree[word] = {"uncleaned": maps, "unset_share": share, "coefficients": used, "errors": errors}
        tree[word]["unset_count"] = own[field]["unset_count"]
    return tree
