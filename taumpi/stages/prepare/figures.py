"""The report's figures and tables of the masks, of how each map sees the sky, and of the cleaning."""

from taumpi.dataset.sky import FIELD_NAMES, STOKES
from taumpi.products.kinds import MAP
from taumpi.report import diagnostics
from taumpi.report.page import Page
from taumpi.report.summaries import cleaning_table, kept_table
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available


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
        page.figure("Each map's mask, and how much of each multipole it keeps", figure, name="views")
        page.table("The share of each multipole's power that a map keeps", kept_table(views, lmax), name="kept")


def show_cleaning(page: Page, context: Context, available: Available) -> None:
    """Show the masks that all the maps share, the cleaning coefficients, and each map before and after cleaning."""
    sky = context.sky
    targets = [context.plan(MAP, name) for name, settings in context.selection.maps.items() if settings.file]
    trees = {target.key[0]: target.read() for target in available(targets)}
    uses = [FIELD_NAMES[field] for field in sky.fields if field == "T" or not _has_own_views(context)]
    if any(tree["templates"] for tree in trees.values()):
        uses.append("cleaning")
    if uses and context.config.maps:
        page.figure("Masks", diagnostics.masks({use: sky.mask(use) for use in uses}, mock=page.mock))
    page.table("Cleaning coefficients", cleaning_table(trees))

    for name, tree in trees.items():
        before_and_after = {}
        for field in sky.fields:
            field_name = FIELD_NAMES[field]
            if field_name in tree:
                mask = sky.of(name).mask(field_name)
                for stokes, before in zip(STOKES[field], tree[field_name]["uncleaned"], strict=True):
                    before_and_after[stokes] = before, tree[stokes], mask
        if before_and_after:
            figure = diagnostics.cleaning(name, before_and_after, mock=page.mock)
            page.figure(f"Map {name} before and after cleaning", figure, name=f"map {name}")
