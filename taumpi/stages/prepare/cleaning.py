"""A degraded map less its templates."""

from collections.abc import Sequence

import numpy as np

from taumpi.arrays import Vector
from taumpi.dataset.sky import FIELD_NAMES, MAX_UNSET_SHARE, STOKES, AnalysisSky
from taumpi.errors import UserError, error_prefix
from taumpi.noise.weighted_cleaning import fit_weighted
from taumpi.products.hdf5 import Tree
from taumpi.sky.cleaning import clean, fit_coefficients


def _gain_warnings(name: str, used: Vector, fitted: Vector, errors: Vector) -> list[str]:
    """Warn of coefficients whose sum is off. Marginalising removes a template's CMB too, so that changes the gain."""
    change = used.sum() - fitted.sum()
    if abs(change) < max(0.01, 3 * np.linalg.norm(errors)):
        return []
    return [
        f"the coefficients of {name} sum to {used.sum():.3f}, and the weighted fit gives {fitted.sum():.3f}. If the "
        f"templates hold the CMB, the marginalised map's gain is off by {change / (1 + fitted.sum()):+.1%}. Leave the "
        'coefficients free, with cleaning = "weighted".'
    ]


def _fixed_coefficients(sky: AnalysisSky, name: str, field: str, templates: Sequence[Tree]) -> Vector:
    """Return each template's coefficient: as the config fixes it, 0 if the template lacks the field, or else NaN."""
    settings = sky.config.maps[name]
    fixed = []
    for template_name, template in zip(settings.clean_with, templates, strict=True):
        stated = getattr(settings.coefficients, FIELD_NAMES[field])
        if field in template:
            fixed.append(stated.get(template_name, np.nan))
        elif stated.get(template_name):
            raise UserError(f"maps.{name}.coefficients: templates.{template_name} has no {FIELD_NAMES[field]}.")
        else:
            fixed.append(0.0)
    return np.array(fixed)


def _cleaned_field(sky: AnalysisSky, name: str, field: str, degraded: Tree, templates: Sequence[Tree]) -> Tree:
    settings = sky.config.maps[name]
    maps = degraded[field]["maps"]
    fixed = _fixed_coefficients(sky, name, field, templates)
    unset_share = degraded[field]["unset_share"]
    for template, coefficient in zip(templates, fixed, strict=True):
        if coefficient != 0:
            unset_share = np.maximum(unset_share, template[field]["unset_share"])
    template_maps = np.array([template[field]["maps"] if field in template else 0 * maps for template in templates])
    template_maps = template_maps.reshape(-1, *maps.shape)

    tree: Tree = {}
    with error_prefix(f"maps.{name}.clean_with"):
        mask = unset_share <= MAX_UNSET_SHARE
        if templates:
            sky.refuse_bad_pixels("a template", field, unset_share)
            mask &= sky.mask("cleaning")
        if field == "P" and settings.is_weighted:
            coefficients, errors = fit_weighted(maps, template_maps, mask, fixed, sky.window[1])
        else:
            coefficients, errors = fit_coefficients(maps, template_maps, mask, fixed)
        if field == "P" and settings.marginalise and not (settings.is_weighted and errors.all()):
            all_free = np.where(template_maps.any(axis=(1, 2)), np.nan, 0)
            unbiased_fit = fit_weighted(maps, template_maps, mask, all_free, sky.window[1])
            tree["warnings"] = _gain_warnings(name, coefficients, *unbiased_fit)
    tree |= dict(zip(STOKES[field], clean(maps, template_maps, coefficients), strict=True))
    tree[FIELD_NAMES[field]] = {
        "uncleaned": maps,
        "unset_share": unset_share,
        "coefficients": coefficients,
        "errors": errors,
        "unset_count": degraded[field]["unset_count"],
    }
    return tree


def cleaned_map(sky: AnalysisSky, name: str, degraded: Tree, templates: Sequence[Tree]) -> Tree:
    """Return a map's product, from the products of the degraded map and of its degraded templates."""
    tree: Tree = {"templates": list(sky.config.maps[name].clean_with)}
    # Templates go through a matrix only in the fields that are analysed, so no other can be cleaned.
    for field in sky.fields if templates and sky.map.observation_matrix else FIELD_NAMES:
        if field in degraded:
            tree |= _cleaned_field(sky, name, field, degraded, templates)
    return tree
