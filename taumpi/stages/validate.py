"""Measure each likelihood's bias, width and coverage on simulated skies."""

from collections import Counter
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, generator
from taumpi.config.validation import Validation
from taumpi.errors import UserError
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.validation import draw_maps, summarise
from taumpi.noise.models import square_root
from taumpi.noise.shared import rest_of
from taumpi.report import calibration, simulated
from taumpi.stages.shared import FLOPS, Family, Made, Selection, Sharing, Sizes, Skies, Templates, Verdicts
from taumpi.stages.shared.base import Cost, Held, Page, Recipe, Stage, Summary, Target, Tree, makes
from taumpi.stages.shared.kinds import ESTIMATOR, FINE_THEORY, LIKELIHOOD, THEORY, VALIDATION

BLOCK = 500  # skies
KEPT = 100  # skies at each τ whose curves are stored
USUAL_R = (0.0, 0.05)
Truth = tuple[float, ...] | None  # τ, and r if it is free. None stands for the prior


def _held_out(made: Made, settings: Validation, pair: str) -> list[Matrix]:
    """Return each map's held-out noise simulations, which are empty if its noise is to be drawn."""
    return [target.read(["held_out"] * settings.held_out).get("held_out", np.empty(0)) for target in made.noises(pair)]


class _Draws:
    """New CMB skies with the noise of a pair's maps, or the joint noise of a combination's."""

    def __init__(self, skies: Skies, settings: Validation, pair: str) -> None:
        made, sharing, names = skies.made, skies.sharing, skies.config.maps_of(pair)
        self.skies, self.settings, self.pair, self.estimator = skies, settings, pair, made.estimator(pair)
        self.held_out = _held_out(made, settings, pair)
        shared = [] if all(map(len, self.held_out)) else sharing.noise(pair, names)
        self.shared = [(square_root(part.covariance), part.amplitudes) for part in shared]
        self.roots: dict[int, Matrix] = {}  # of the noise that is a map's alone
        for which in range(len(self.held_out)):
            if not len(self.held_out[which]) and names[which] in sharing.distinct(pair):
                covariance = made.noise_matrix(names[which])
                self.roots[which] = square_root(rest_of(covariance, shared, which) if shared else covariance)

    def _noise(self, numbers: Vector, rng: np.random.Generator) -> list[Matrix]:
        def drawn(root: Matrix) -> Matrix:
            return rng.standard_normal((len(numbers), root.shape[1])) @ root.T

        own = {which: drawn(root) for which, root in self.roots.items()}
        parts = [(drawn(root), amplitudes) for root, amplitudes in self.shared]
        return [
            simulations[numbers % len(simulations)]
            if len(simulations)
            else sum((amplitudes[which] * part for part, amplitudes in parts), own.get(which, np.zeros(1)))
            for which, simulations in enumerate(self.held_out)
        ]

    def draw(self, fixed: Truth, start: int) -> tuple[list[Vector], dict[str, Array]]:
        """Return the true parameters of a block of skies, and their measurements."""
        theory, plane = self.skies.made.fine_theory, self.skies.made.plane
        numbers = np.arange(start, min(start + BLOCK, self.settings.skies))
        rng = generator(self.skies.config.seed, "validate", self.pair, *fixed or [None], start)
        ranges = [(theory.tau[0], theory.tau[-1]), *([(plane.low, plane.high)] if plane else [])]
        truth = [np.full(len(numbers), x) for x in fixed or ()] or [rng.uniform(a, b, len(numbers)) for a, b in ranges]
        cl = plane.interpolate(*truth) if plane else theory.interpolate(truth[0])
        temperature, signal = draw_maps(cl, self.estimator.geometry, rng)
        noise = [self.settings.noise_scale * own for own in self._noise(numbers, rng)]
        return truth, self.skies.measure(self.pair, self.estimator, temperature, signal, noise)


class Validate(Stage):
    selection: Selection
    made: Made
    sizes: Sizes
    skies: Skies
    sharing: Sharing
    templates: Templates
    verdicts: Verdicts
    family: Family

    def __init__(self, **received: object) -> None:
        super().__init__(**received)
        self.settings, self.coarse = self.config.validation or Validation(), self.config.theory.tau.subdivisions > 1
        starts = range(0, self.settings.skies, BLOCK)
        axes, grid = [self.settings.tau], self.config.theory.r
        axes += [self.settings.r or np.unique(np.clip(USUAL_R, grid.min, grid.max)).tolist()] if grid else []
        self.truths = list(product(*axes))
        self.blocks = [(fixed, start) for fixed in [*self.truths, None] for start in starts]

    @makes(VALIDATION)
    def validation(self, pair: str, name: str) -> Recipe:
        parents = [self.plan(LIKELIHOOD, pair, name), *[self.plan(FINE_THEORY)] * self.coarse, *self.made.tensors()]
        reads = [self.plan(THEORY), self.plan(ESTIMATOR, pair), *self.made.noises(pair), *self.sharing.targets(pair)]
        settings = {"validation": self.settings, "seed": self.config.seed, "r": self.made.r_range()}
        # Revision 2 takes held-out noise that has followed the seed.
        is_affected = self.settings.held_out and any(
            map(self.templates.draws_held_out_noise, self.config.maps_of(pair))
        )
        return Recipe(settings, parents, reads, unaffected_by=[] if is_affected else [2])

    def _of_likelihoods(self) -> list[Target]:
        return [self.plan(VALIDATION, *target.key) for target in self.selection.likelihood_targets()]

    @cached_property
    def _per_pair(self) -> Counter[str]:
        """The number of likelihoods that share each pair's skies."""
        return Counter(target.key[0] for target in self._of_likelihoods())

    def targets(self) -> list[Target]:
        grid = self.config.theory.tau
        if outside := [tau for tau in self.settings.tau if not grid.min <= tau <= grid.max]:
            raise UserError(f"validation.tau = {outside[0]} is outside theory.tau.")
        return self._of_likelihoods()

    def wanted(self) -> bool:
        return self.config.validation is not None and self.family.asks_for("validation")

    def before_running_alone(self) -> None:
        super().before_running_alone()
        self.selection.leave_out_unmade()

    def cost(self, target: Target) -> Cost:
        n, each = self.sizes.of(target.key[0]), self.skies.seconds_to_scan(target.parents[0])
        count, memory = len(self.blocks), 8 * n.pixels * ((2 * n.maps + 1) * n.pixels + 2000 * n.maps)
        drawn = sum(not (self.settings.held_out and self._is_fitted(m)) for m in self.config.maps_of(target.key[0]))
        common = count * n.seconds_to_draw(BLOCK) + drawn * 3 * n.pixels**3 / FLOPS
        # With r, most of a scan is set-up, which a rank keeps for its later blocks.
        scans, likelihood = 1 + (count - 1) * (0.1 if self.config.theory.r else 1), target.parents[0]
        memory += self.plan.stage_of(likelihood).cost(likelihood).memory if self.config.theory.r else 0
        seconds = scans * each + common / self._per_pair[target.key[0]]
        return Cost(count, seconds, memory, n.mapped, 1e5, group=target.key[0])

    def _is_fitted(self, name: str) -> bool:
        return bool((noise := self.config.maps[name].noise) and noise.simulations)

    def build(self, stale: list[Target]) -> None:
        settings, numbers = self.settings, range(len(self.blocks))
        skies_of = lru_cache(1)(lambda pair: _Draws(self.skies, settings, pair))
        drawn = lru_cache(1)(lambda pair, block: skies_of(pair).draw(*self.blocks[block]))
        scanner = cache(self.skies.scanner)

        def judge(target: Target, block: int) -> Tree:
            (truth, skies), (fixed, start) = drawn(target.key[0], block), self.blocks[block]
            tau, curves, surfaces = scanner(target.parents[0])(skies)
            kept = {"tau": tau, "curves": curves[:KEPT].astype(np.float32)} if fixed and not start else {}
            return {"summary": summarise(tau, curves, truth[0]), "of_r": surfaces and surfaces.against(truth[1])} | kept

        pairs = dict.fromkeys(target.key[0] for target in stale)
        for pair, block in self.world.share([(pair, block) for pair in pairs for block in numbers], "validate"):
            for target in (target for target in stale if target.key[0] == pair):
                target.checkpoints.keep(block, judge, target, block)
        for target in self.world.share(stale, "joining"):
            parts = target.checkpoints.read(numbers)
            joined, kept = np.hstack([part["summary"] for part in parts]), [part for part in parts if "curves" in part]
            peak, width, rank = joined.reshape(3, -1, settings.skies)
            count = min(filter(None, map(len, _held_out(self.made, settings, target.key[0]))), default=0)
            fixed: Tree = dict(zip(("tau_in", "r_in"), np.transpose(self.truths), strict=False))
            fixed |= {"peak": peak[:-1], "width": width[:-1], "rank": rank[:-1]}
            if "of_r" in parts[0]:
                of_r = np.hstack([part["of_r"] for part in parts]).reshape(4, -1, settings.skies)
                fixed["r"] = dict(zip(("peak", "width", "rank", "ratio_rank"), of_r[:, :-1], strict=True))
                fixed["r"] |= {"prior_rank": of_r[2, -1], **(self.made.r_range() or {})}
            if len(kept) == len(self.truths):
                fixed |= {"tau": kept[0]["tau"], "log_likelihood": np.array([part["curves"] for part in kept])}
            target.write(fixed | {"prior_rank": rank[-1], "held_out": count})

    def finish(self) -> None:
        self.verdicts.restamp()

    def summary(self, targets: list[Target]) -> Summary:
        trees = {target.key: target.read() for target in targets}
        text = {title: table.text() for title, table in calibration.tables(trees).values() if table.rows}
        for target in targets:
            failures = self.verdicts.failed_validation(target.key)
            if failures:
                self.console.warn(Trust(failures=failures).warning(" ".join(target.key)))
        return Summary(text, text, calibration.entries(trees), aside=[*text.values()][-1])

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Validation")
        trees = {target.key: target.read() for target in held(self._of_likelihoods())}
        for name, (title, table) in calibration.tables(trees).items():
            page.table(title, table, name=name)
        for pair in dict.fromkeys(key[0] for key in trees):
            own = {key[1]: tree for key, tree in trees.items() if key[0] == pair}
            page.figure(f"Validation of {pair}", simulated.ranks(own, mock=page.mock), name=f"validation {pair}")
            if curves := {name: tree for name, tree in own.items() if "log_likelihood" in tree}:
                page.figure(f"Posteriors on simulated skies: {pair}", simulated.curves(curves, mock=page.mock))
            if len(own) > 1:
                page.figure(f"Peaks, method against method: {pair}", simulated.peaks(own, mock=page.mock))
