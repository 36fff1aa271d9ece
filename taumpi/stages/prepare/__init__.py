"""Degrade the maps and their noise simulations to the analysis Nside, and clean the maps."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from taumpi.config.files import MapFiles, MapFormat
from taumpi.config.maps import Band, Channel, Map, Template
from taumpi.dataset.sizes import FLOPS
from taumpi.dataset.sky import FIELD_NAMES, WINDOW_KEYS, AnalysisSky
from taumpi.dataset.sources import source_of_product
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.fingerprints import Pattern
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target, of_kind
from taumpi.errors import UserError
from taumpi.files.in_memory import File, size_of
from taumpi.files.map_files import open_pixels
from taumpi.files.text import file_kind
from taumpi.products.blocks import BlockFile
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import DEGRADED, MAP, NOISE, OBSERVATION, SEPARATION, SIMULATED
from taumpi.report.page import Page
from taumpi.stages.prepare.cleaning import map_of_a_file, map_of_channels
from taumpi.stages.prepare.degrading import SourceDegrader
from taumpi.stages.prepare.figures import cleaning_tables, show_cleaning, show_views
from taumpi.stages.prepare.input_sky import is_resampled
from taumpi.stages.prepare.observed_bands import degrader_of
from taumpi.stages.prepare.observing import ROWS_IN_A_BLOCK, ObservationMaker
from taumpi.stages.prepare.separating import Separator
from taumpi.stages.prepare.simulations import BLOCK_SIZE, SimulationFiles
from taumpi.tracing import untraced
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available, Stage


def _input_pixels(path: File, spec: MapFormat) -> int:
    """Estimate the pixels in a file, without reading them."""
    with suppress(UserError):  # the work itself will say so, with the key
        if file_kind(path) != "text":
            return 12 * open_pixels(path, spec).nside ** 2
    return size_of(path) // 12


class Prepare(Stage):
    """Brings the user's files to the analysis resolution. A key's `kind` is a section, or "SECTION/MAP"."""

    doing = "Preparing the maps"
    needs_data = False  # it also degrades noise simulations

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.sky = context.sky
        self.stored = context.stored
        self.sources = context.sources
        self.pair_maps = context.pair_maps
        self.observations = context.observations
        self.source_noise = context.source_noise
        self._separators: dict[str, Separator] = {}  # each keeps its harmonics, for when there are many skies

    def degrader(self, kind: str, name: str) -> SourceDegrader:
        """Return what degrades a map, a template or a channel."""
        return degrader_of(self.sources, self.observations, kind, name)

    def separator(self, name: str) -> Separator:
        """Return what weighs a map's channels."""
        if name not in self._separators:
            self._separators[name] = Separator(name, self.source_noise)
        return self._separators[name]

    def _source(self, kind: str, name: str) -> Map | Template | Channel:
        source, _ = source_of_product(kind, name)
        return self.config.source(*source)

    def _sky_of(self, kind: str, name: str) -> AnalysisSky:
        _, map_name = source_of_product(kind, name)
        return self.sky if map_name is None else self.sky.of(map_name)

    def _first_with_operator(self, name: str, field: str, settings: dict[str, Any]) -> str:
        """Return the first map of the config whose operator has these settings."""
        described = self.plan.inputs.describe(settings)
        for other, of_other in self.config.maps.items():
            if other == name:
                break
            with untraced(), suppress(UserError):  # a map that is not asked for may lack its files
                maker = ObservationMaker(self.sky, other, field)
                if of_other.has_own_view and self.plan.inputs.describe(maker.settings()) == described:
                    return other
        return name

    @makes(OBSERVATION)
    def observation(self, name: str, field: str) -> Recipe | Target:
        maker = ObservationMaker(self.sky, name, field)
        settings = maker.settings()
        if self.config.maps[name].sums_transfers:
            return Recipe(settings, [self.plan(SEPARATION, name)])
        first = self._first_with_operator(name, field, settings)
        if first != name:
            return self.plan(OBSERVATION, first, field)
        return Recipe(settings, light=maker.is_light)

    def _operators_used(self, kind: str, name: str) -> list[Target]:
        """Return the operators that a source is prepared with: to go through them, or to take their coverage."""
        source, map_name = source_of_product(kind, name)
        if map_name is None:
            return []
        if not self.sources.is_observed_by(source, map_name) and not self.sky.of(map_name).may_have_edges:
            return []
        return [target for field in self.sky.fields for target in self.observations.targets(map_name, field)]

    def _recipe_of_degrading(self, kind: str, name: str, settings: dict[str, Any]) -> Recipe:
        source = self._source(kind, name)
        sky = self._sky_of(kind, name)
        operators = self._operators_used(kind, name)
        is_band_for_one_map = "/" in kind
        if not source.prepared:
            if kind == "maps":
                sky.refuse_rising_window()
            settings |= sky.settings(*WINDOW_KEYS, "processing_mask") | {"beam": source.beam}
        elif not is_band_for_one_map:
            settings = sky.settings("nside", "lmax") | settings
        else:
            settings |= sky.settings(*WINDOW_KEYS) | {"own window": source.window or self.config.sky.window}
        if is_band_for_one_map and isinstance(source, Band):
            settings["filtered"] = source.filtered
        if is_band_for_one_map and isinstance(source, Channel):
            settings |= {"own transfer": source.transfer, "of the map": sky.map.transfer}
            settings["refiltered"] = self.config.must_be_refiltered(name, str(sky.map_name))
        return Recipe(settings, operators, light=source.prepared and all(target.light for target in operators))

    @makes(DEGRADED)
    def degraded(self, kind: str, name: str) -> Recipe:
        return self._recipe_of_degrading(kind, name, {"file": self._source(kind, name).file})

    @makes(SIMULATED)
    def simulated(self, kind: str, name: str) -> Recipe | None:
        source = self._source(kind, name)
        noise = source.noise
        if noise is None or noise.simulations is None:
            return None
        settings = {"files": noise.simulations, "sky": noise.for_fingerprint()["input_sky"]}
        if kind == "maps" and any(not term.filtered for term in noise.input_sky or []):
            settings |= {
                "transfer": self.config.maps[name].transfer,
                "matrix": self.config.maps[name].observation_matrix,
            }
        takes_window = source.prepared and is_resampled(self.sky, noise.simulations, noise.input_sky or [])
        if takes_window:
            settings |= self._sky_of(kind, name).settings(*WINDOW_KEYS) | {"beam": source.beam}
        # Revision 2 follows the window of a resampled sky, and tells apart files with equal names, sizes and times.
        is_affected = takes_window or self._may_hold_other_files(kind, name, noise.simulations)
        return replace(self._recipe_of_degrading(kind, name, settings), unaffected_by=[] if is_affected else [2])

    @untraced()
    def _may_hold_other_files(self, kind: str, name: str, simulations: MapFiles) -> bool:
        """Say whether simulations of revision 1 may have come from another folder than the glob's.

        Two folders look alike only if their files' times have been fixed. Then the product is tried against the files.
        """
        if not isinstance(simulations.path, Pattern) or self._operators_used(kind, name):
            return False
        product = self.config.output / SIMULATED.path.format(kind, name)
        try:
            times = {path.stat().st_mtime_ns for path in self.plan.inputs.files(simulations.path)}
            return len(times) == 1 and not SimulationFiles(self.degrader(kind, name)).are_in_revision_1(product)
        except (OSError, UserError):  # the recipe, or the work itself, will say what is wrong
            return True

    @makes(SEPARATION)
    def separation(self, name: str) -> Recipe:
        return Separator(name, self.source_noise).recipe()  # a new one, so that all that it consults is declared

    @makes(MAP)
    def map(self, name: str) -> Recipe:
        settings = self.config.maps[name]
        parents = [self.sources.degraded(source, name) for source in self.config.sources_of(name)]
        if settings.channels:
            fields = self.sky.fields if settings.observation_matrix else None
            return Recipe({"fields": fields}, [*parents, self.plan(SEPARATION, name)])

        cleaning = self.sky.settings("cleaning_mask") | {"with": settings.clean_with, "fixed": settings.coefficients}
        without_cmb = [template for template in settings.clean_with if not self.config.templates[template].holds_cmb]
        cleaning["without CMB"] = without_cmb or None
        if settings.is_weighted or settings.marginalise:
            cleaning |= self.sky.of(name).settings(*WINDOW_KEYS)
            cleaning |= {"weighted": settings.is_weighted, "marginalise": settings.marginalise}
        if not settings.clean_with:
            return Recipe({}, parents, light=settings.prepared)
        if settings.observation_matrix:
            cleaning["fields"] = self.sky.fields
        return Recipe(cleaning, parents)

    def targets(self) -> list[Target]:
        targets: list[Target] = []
        for name, settings in self.selection.maps.items():
            if self.config.needs_polarisation:
                targets += self.observations.targets(name)
            if settings.channels:
                targets.append(self.plan(SEPARATION, name))
            has_data = self.config.has_data(name)
            if has_data:
                targets.append(self.plan(MAP, name))
            if settings.noise and self.config.needs_polarisation and (has_data or self.config.simulations_of(name)):
                targets += self.plan(NOISE, name).parents
        for pair in self.selection.plain_pairs:
            targets += self.observations.targets_of_pair(pair)
            if self.stored.map_targets(pair):
                targets += self.sources.shared_simulation_targets(pair)
        for combination in self.selection.combinations:
            for shared in self.pair_maps.shared_noise_targets(combination):
                targets += shared.parents
        return list(dict.fromkeys(targets))

    def _cost_of_operator(self, target: Target) -> Cost:
        name, field = target.key
        maker = ObservationMaker(self.sky, name, field)
        rows, modes, pixels = maker.size()
        matrix_bytes = size_of(maker.matrix_reader.path) if maker.matrix_reader else 0
        return Cost(
            tasks=max(1, math.ceil(rows / ROWS_IN_A_BLOCK)),
            seconds=0.02 + rows * (4e-7 * pixels + 1e-10 * matrix_bytes),
            memory=3 * matrix_bytes + 200 * ROWS_IN_A_BLOCK * pixels,
            disk=4 * rows * modes,
        )

    def cost(self, target: Target) -> Cost:
        if target.product == OBSERVATION:
            return self._cost_of_operator(target)
        analysis_pixels = 12 * self.config.sky.nside**2
        if target.product == SEPARATION:
            return self.separator(*target.key).cost()
        if target.product == MAP:
            is_weighted = self.config.maps[target.key[0]].is_weighted
            fitted = 2 * int(self.sky.mask("cleaning").sum()) if is_weighted else 0
            return Cost(seconds=0.02 + 4 * fitted**3 / FLOPS, memory=48 * fitted**2, disk=64 * analysis_pixels)
        source: Any = self._source(*target.key)
        spec = source.file if target.product == DEGRADED else source.noise.simulations
        files = self.plan.inputs.files([spec.path] if target.product == DEGRADED else spec.path)
        input_pixels = _input_pixels(files[0], spec)
        return Cost(
            tasks=math.ceil(len(files) / BLOCK_SIZE),
            seconds=len(files) * (0.006 + 1e-7 * input_pixels),
            memory=40 * input_pixels,
            disk=16 * analysis_pixels * len(files),
        )

    def _degrade(self, target: Target) -> Tree:
        return self.degrader(*target.key).product()

    def clean(self, target: Target) -> Tree:
        """Return the product of a cleaned map."""
        (name,) = target.key
        sources = [parent.read() for parent in of_kind(DEGRADED, target.parents)]
        if self.config.maps[name].channels:
            return map_of_channels(self.separator(name), self.plan(SEPARATION, name).read(), sources)
        return map_of_a_file(self.sky.of(name), name, sources)

    def _degrade_simulations(self, targets: list[Target]) -> None:
        @lru_cache(1)
        def files_of(target: Target) -> SimulationFiles:
            return SimulationFiles(self.degrader(*target.key))

        started = self.world.map(lambda target: files_of(target).start(target), targets, "laying out")
        tasks = []
        for target, (product, nside) in zip(targets, started, strict=True):
            tasks += [(target, product, nside, block) for block in product.pending]
        for target, product, nside, block in self.world.share(tasks, "simulations"):
            files_of(target).fill(product, block, nside)
        self.world.map(BlockFile.finish, [product for product, _ in started], "finishing")

    def _make_operators(self, targets: list[Target]) -> None:
        @lru_cache(1)
        def maker_of(target: Target) -> ObservationMaker:
            name, field = target.key
            weights = self.plan(SEPARATION, name).read(["weights"])["weights"] if target.parents else None
            return ObservationMaker(self.sky, name, field, weights)

        if not targets:
            return
        started = self.world.map(lambda target: maker_of(target).start(target), targets, "operators")
        products = {target: product for target, product in zip(targets, started, strict=True) if product}
        tasks = [(target, block) for target, product in products.items() for block in product.pending]
        for target, block in self.world.share(tasks, "responses"):
            maker_of(target).fill(products[target], block)
        self.world.map(BlockFile.finish, list(products.values()), "finishing")

    def build(self, stale: list[Target]) -> None:
        operators = of_kind(OBSERVATION, stale)
        self._make_operators([target for target in operators if not target.parents])
        for target in self.world.share(of_kind(DEGRADED, stale), "maps"):
            target.write(self._degrade(target))
        self._degrade_simulations(of_kind(SIMULATED, stale))
        for target in self.world.share(of_kind(SEPARATION, stale), "weights"):
            target.write(self.separator(*target.key).product())
        self._make_operators([target for target in operators if target.parents])  # those that follow the weights
        for target in self.world.share(of_kind(MAP, stale), "cleaning"):
            target.write(self.clean(target))

    def _warnings_of_shared_templates(self) -> list[str]:
        warnings = []
        for pair in self.selection.plain_pairs:
            shared = [band.label for band, _ in self.sources.shared(pair)]
            if shared:
                warnings.append(
                    f"both maps of {pair} are cleaned with {', '.join(shared)}. Sharing a template correlates their "
                    "noise unless it has none: use independent halves. The checks say whether it matters."
                )
        return warnings

    def summary(self, targets: list[Target]) -> Summary:
        for warning in self._warnings_of_shared_templates():
            self.console.warn(warning)
        for target in of_kind(DEGRADED, targets):
            tree = target.read()
            unset_count = max(tree[field]["unset_count"] for field in FIELD_NAMES if field in tree)
            if unset_count and not target.light and not target.parents:
                self.console.log(f"{'.'.join(target.key)}: filled {unset_count} unset pixels")
        tables = cleaning_tables(self.config, targets)
        text = {title: table.text() for title, table in tables.items() if table.rows}
        return Summary(text, brief=text)

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Maps and noise")
        page.notices += self._warnings_of_shared_templates()
        show_views(page, self.context, available)
        show_cleaning(page, self.context, available)
