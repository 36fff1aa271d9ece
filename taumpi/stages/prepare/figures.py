"""The report's figures and tables of the masks, of how each map sees the sky, and of the cleaning."""

from collections.abc import Sequence

import numpy as np

from taumpi.config.maps import Template
from taumpi.config.schema import Config
from taumpi.dataset.sky import FIELD_NAMES, STOKES, AnalysisSky
from taumpi.engine.targets import Target, of_kind
from taumpi.products.hdf5 import Tree
from taumpi.products.kind import Product
from taumpi.products.kinds import MAP, SEPARATION
from taumpi.report import captions, diagnostics, separation
from taumpi.report.page import Page
from taumpi.report.separation import foreground_table, weights_table
from taumpi.report.summaries import cleaning_table, kept_table
from taumpi.report.tables import Table
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available

COEFFICIENTS = "Cleaning coefficients"
WEIGHTS = "Weights of the channels"
FOREGROUNDS = "Foregrounds that the weights remove"
CAPTIONS = {COEFFICIENTS: captions.COEFFICIENTS, WEIGHTS: captions.WEIGHTS_TABLE, FOREGROUNDS: captions.INDICES}


def _has_own_views(context: Context) -> bool:
    own_views = [settings.has_own_view for settings in context.selection.maps.values()]
    return context.config.needs_polarisation and any(own_views)


def show_views(page: Page, context: Context, available: Available) -> None:
    """Show each map's mask and what it keeps of each multipole, if any map has its own view of the sky."""
    if not _has_own_views(context):
        return
    views = {}
    for name in context.selection.maps:
        targets = context.observations.targets(name)
        if available(targets) == targets:
            views[name] = context.observations.of(name)
    if views:
        lmax = context.config.lmax
        figure = diagnostics.views(views, lmax, mock=page.mock)
        page.figure("Each map's mask, and how much of each multipole it keeps", figure, captions.VIEWS, name="views")
        title = "The share of each multipole's power that a map keeps"
        page.table(title, kept_table(views, lmax), captions.KEPT, name="kept")


def _read_by_map(product: Product, targets: Sequence[Target]) -> dict[str, Tree]:
    return {target.key[0]: target.read() for target in of_kind(product, targets)}


def _what_is_said_of_cmb(template: Template) -> str:
    if "holds_cmb" not in template.model_fields_set:
        return "assumed"
    return "yes" if template.holds_cmb else "no"


def cleaning_tables(config: Config, targets: Sequence[Target]) -> dict[str, Table]:
    """Return the tables of how the maps among some targets are cleaned, by title. Some may be empty."""
    holds_cmb = {name: _what_is_said_of_cmb(template) for name, template in config.templates.items()}
    separations = _read_by_map(SEPARATION, targets)
    return {
        COEFFICIENTS: cleaning_table(_read_by_map(MAP, targets), holds_cmb),
        WEIGHTS: weights_table(separations),
        FOREGROUNDS: foreground_table(separations),
    }


def _show_map(page: Page, sky: AnalysisSky, name: str, tree: Tree) -> None:
    """Show the Stokes parameters that have been cleaned before and after that, and any others as they are."""
    before_and_after = {}
    not_cleaned = {}
    for field in sky.fields:
        field_name = FIELD_NAMES[field]
        if field_name not in tree:
            continue
        mask = sky.mask(field_name)
        is_cleaned = bool(sky.map.channels) or np.any(tree[field_name]["coefficients"])
        for stokes, before in zip(STOKES[field], tree[field_name]["uncleaned"], strict=True):
            if is_cleaned:
                before_and_after[stokes] = before, tree[stokes], mask
            else:
                not_cleaned[stokes] = tree[stokes], mask
    if before_and_after:
        title = f"Map {name} before and after cleaning"
        if sky.map.channels:
            title = f"The deepest channel of map {name}, and the cleaned map"
        figure = diagnostics.cleaning(name, before_and_after, mock=page.mock)
        page.figure(title, figure, captions.CLEANING, name=f"map {name}")
    if not_cleaned:
        page.figure(f"Map {name}", diagnostics.maps(name, not_cleaned, mock=page.mock), captions.MAP)
    if tree.get("foregrounds"):
        figure = separation.foregrounds(tree["foregrounds"], sky.mask("polarisation"), mock=page.mock)
        page.figure(
            f"The foregrounds separated from map {name}", figure, captions.FOREGROUNDS, name=f"foregrounds {name}"
        )


def show_cleaning(page: Page, context: Context, available: Available) -> None:
    """Show the masks that all the maps share, the weights of the cleaning, and each map before and after it."""
    sky = context.sky
    maps = context.selection.maps
    targets = [context.plan(MAP, name) for name in maps if context.config.has_data(name)]
    targets += [context.plan(SEPARATION, name) for name, settings in maps.items() if settings.channels]
    targets = available(targets)
    trees = _read_by_map(MAP, targets)

    uses = [FIELD_NAMES[field] for field in sky.fields if field == "T" or not _has_own_views(context)]
    if any(tree["templates"] for tree in trees.values()):
        uses.append("cleaning")
    if uses and context.config.maps:
        figure = diagnostics.masks({use: sky.mask(use) for use in uses}, mock=page.mock)
        page.figure("Masks", figure, captions.MASKS if trees else captions.ASSUMED_MASKS)
    separations = _read_by_map(SEPARATION, targets)
    if separations:
        figure = separation.weights(separations, mock=page.mock)
        page.figure("The weights, and what they remove", figure, captions.WEIGHTS, name="weights")
    for title, table in cleaning_tables(context.config, targets).items():
        page.table(title, table, CAPTIONS[title])
    for name, tree in trees.items():
        _show_map(page, sky.of(name), name, tree)
