"""Degrade the maps and their noise simulations to the analysis Nside, and clean the maps with templates."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from taumpi.config.files import MapFormat
from taumpi.engine.fingerprints import Pattern
from taumpi.errors import UserError, blame
from taumpi.files.held import File, size_of
from taumpi.files.maps import read_map
from taumpi.files.pixels import PixelFile
from taumpi.files.text import file_kind
from taumpi.report import diagnostics
from taumpi.report.summaries import cleaning_table
from taumpi.stages.prepare.cleaning import cleaned
from taumpi.stages.prepare.input_sky import is_resampled
from taumpi.stages.prepare.simulations import BLOCK, Simulations
from taumpi.stages.prepare.treatment import Treatment
from taumpi.stages.shared import FIELDS, FLOPS, WINDOW, Made, Selection, Sharing, Sky, Templates
from taumpi.stages.shared.base import Cost, Held, Page, Recipe, Stage, Summary, Target, Tree, makes
from taumpi.stages.shared.kinds import DEGRADED, MAP, NOISE, SIMULATED
from taumpi.tracing import untraced


def _input_pixels(path: File, spec: MapFormat) -> int:
    with suppress(UserError):  # the work itself will say so, with the key
        if file_kind(path) != "text":
            return 12 * PixelFile(path, spec).nside ** 2
    return size_of(path) // 12


class Prepare(Stage):
    needs_data = False  # it also degrades noise simulations
    selection: Selection
    sky: Sky
    made: Made
    templates: Templates
    sharing: Sharing

    def _treated(self, kind: str, name: str, **settings: Any) -> Recipe:
        if (source := self.config.source(kind, name)).prepared:
            return Recipe(self.sky.settings("nside", "lmax") | settings, light=True)
        return Recipe(self.sky.settings(*WINDOW, "processing_mask") | {"beam": source.beam} | settings)

    @makes(DEGRADED)
    def degraded(self, kind: str, name: str) -> Recipe:
        return self._treated(kind, name, file=self.config.source(kind, name).file)

    @makes(SIMULATED)
    def simulated(self, kind: str, name: str) -> Recipe | None:
        source = self.config.source(kind, name)
        noise = source.noise
        if noise is None or noise.simulations is None:
            return None
        settings = {"files": noise.simulations, "sky": noise.for_fingerprint()["input_sky"]}
        takes_window = source.prepared and is_resampled(self.sky, noise.simulations, noise.input_sky or [])
        if takes_window:
            settings |= self.sky.settings(*WINDOW) | {"beam": source.beam}
        # Revision 2 follows the window of a resampled sky, and tells apart files with equal names, sizes and times.
        stored = self.config.output / SIMULATED.path.format(kind, name)
        is_affected = takes_window or self._may_hold_other_files(kind, name, stored)
        return replace(self._treated(kind, name, **settings), unaffected_by=[] if is_affected else [2])

    @untraced()
    def _may_hold_other_files(self, kind: str, name: str, stored: Path) -> bool:
        """Say whether simulations of revision 1 may have come from another folder than the glob's.

        Two folders look alike only if their files' times have been fixed. Then the product is tried against the files.
        """
        noise: Any = self.config.source(kind, name).noise
        if not isinstance(noise.simulations.path, Pattern):
            return False
        try:
            times = {path.stat().st_mtime_ns for path in self.plan.inputs.files(noise.simulations.path)}
            return len(times) == 1 and not Simulations(self.sky, kind, name).are_in_revision_1(stored)
        except (OSError, UserError):  # the recipe, or the work itself, will say what is wrong
            return True

    @makes(MAP)
    def map(self, name: str) -> Recipe:
        own = self.config.maps[name]
        parents = [self.plan(DEGRADED, "maps", name), *(self.plan(DEGRADED, "templates", t) for t in own.clean_with)]
        cleaning = self.sky.settings("cleaning_mask") | {"with": own.clean_with, "fixed": own.coefficients}
        if own.is_weighted or own.marginalise:
            cleaning |= self.sky.settings(*WINDOW) | {"weighted": own.is_weighted, "marginalise": own.marginalise}
        return Recipe(cleaning if own.clean_with else {}, parents, light=own.prepared and not own.clean_with)

    def targets(self) -> list[Target]:
        found: list[Target | None] = []
        for name, settings in self.selection.maps.items():
            found += [self.plan(MAP, name)] if settings.file else []
            if settings.noise and self.config.needs_polarisation and (settings.file or settings.noise.simulations):
                found += self.plan(NOISE, name).parents
        for pair in filter(self.made.maps, self.selection.members):
            found += [self.plan.find(SIMULATED, "templates", t) for both in self.templates.shared(pair) for t in both]
        for shared in (target for pair in self.selection.combinations for target in self.sharing.targets(pair)):
            found += shared.parents
        return [target for target in dict.fromkeys(found) if target]

    def cost(self, target: Target) -> Cost:
        npix = 12 * self.config.sky.nside**2
        if target.product == MAP:
            is_weighted = self.config.maps[target.key[0]].is_weighted
            pixels = 2 * int(self.sky.mask("cleaning").sum()) if is_weighted else 0
            return Cost(1, 0.02 + 4 * pixels**3 / FLOPS, 48 * pixels**2, disk=64 * npix)
        own: Any = self.config.source(*target.key)
        spec = own.file if target.product == DEGRADED else own.noise.simulations
        files = self.plan.inputs.files([spec.path] if target.product == DEGRADED else spec.path)
        count, pixels = len(files), _input_pixels(files[0], spec)
        return Cost(-(-count // BLOCK), count * (0.006 + 1e-7 * pixels), 40 * pixels, disk=16 * npix * count)

    def _degrade(self, target: Target) -> Tree:
        treatment, tree = Treatment(self.sky, *target.key), Tree()
        spec: Any = treatment.source.file
        with blame(f"{treatment.key}.file"):
            sky_map = read_map(spec.path, spec)
            for field in sky_map.fields:
                maps, share, count = treatment(spec.path, sky_map, field, spec)
                tree[field] = {"maps": maps, "unset_share": share, "unset_count": count}
                if target.key[0] == "maps":
                    self.sky.refuse_bad_pixels(spec.path, field, share)
        return tree

    def build(self, stale: list[Target]) -> None:
        degraded, maps, simulated = ([t for t in stale if t.product == kind] for kind in (DEGRADED, MAP, SIMULATED))
        for target in self.world.share(degraded, "maps"):
            target.write(self._degrade(target))
        for target in self.world.share(maps, "cleaning"):
            target.write(cleaned(self.sky, target.key[0], *(parent.read() for parent in target.parents)))
        simulations = lru_cache(1)(lambda target: Simulations(self.sky, *target.key))
        files = self.world.map(lambda target: simulations(target).start(target), simulated, "laying out")
        tasks = [(t, *file, block) for t, file in zip(simulated, files, strict=True) for block in file[0].pending]
        for target, file, nside, block in self.world.share(tasks, "simulations"):
            simulations(target).fill(file, block, nside)
        self.world.map(lambda started: started[0].finish(), files, "finishing")

    def summary(self, targets: list[Target]) -> Summary:
        for pair in self.selection.members:
            if shared := [name for name, _ in self.templates.shared(pair)]:
                self.console.warn(
                    f"both maps of {pair} are cleaned with {', '.join(shared)}. Sharing a template correlates their "
                    "noise unless it has none: use different half missions. tau-check says whether it matters."
                )
        for key, tree in ((t.key, t.read()) for t in targets if t.product == DEGRADED and not t.light):
            if count := max(tree[field]["unset_count"] for field in FIELDS if field in tree):
                self.console.log(f"{'.'.join(key)}: filled {count} unset pixels")
        table = cleaning_table({target.key[0]: target.read() for target in targets if target.product == MAP})
        text = {"Cleaning coefficients": table.text()} if table.rows else {}
        return Summary(text, brief=text)

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Maps and noise")
        targets = held([self.plan(MAP, name) for name, settings in self.selection.maps.items() if settings.file])
        trees = {target.key[0]: target.read() for target in targets}
        uses = [FIELDS[field] for field in self.sky.fields] + ["cleaning"] * any(t["templates"] for t in trees.values())
        if masks := {use: self.sky.mask(use) for use in uses if self.config.maps}:
            page.figure("Masks", diagnostics.masks(masks, mock=page.mock))
        page.table("Cleaning coefficients", cleaning_table(trees))
        for name, tree in trees.items():
            if stokes := {
                label: (before, tree[label], masks[field])
                for field, labels in (("temperature", "T"), ("polarisation", "QU"))
                if field in tree and field in masks
                for label, before in zip(labels, tree[field]["uncleaned"], strict=True)
            }:
                figure = diagnostics.cleaning(name, stokes, mock=page.mock)
                page.figure(f"Map {name} before and after cleaning", figure, name=f"map {name}")
