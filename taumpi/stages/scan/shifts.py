"""The variants' posteriors beside the main analysis's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from taumpi.engine.plan import MAIN
from taumpi.engine.targets import Target
from taumpi.inference.checks.differences import difference
from taumpi.inference.scan import Curve, Shift
from taumpi.stages.scan.curves import CurveReader
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available

SECTIONS_WITH_OWN_RESULTS = {"mcmc", "history", "validation"}


@dataclass
class ShiftReader:
    """Reads how far each variant of the `main` analysis moves τ."""

    main: Context
    curves_of: Callable[[Context], CurveReader]

    def _expected_scatter(self, variant: Context, curve: Curve) -> float | None:
        """Return the scatter of a shift, if both sides have seen the same skies and judged them differently."""
        key = curve.pair, curve.likelihood
        of_variant = variant.consistency.replicas(key)
        of_main = self.main.consistency.replicas(key)
        if of_variant is None or of_main is None or of_variant.streams != of_main.streams:
            return None
        return difference(of_variant, of_main).scatter or None

    def _of_variant(self, variant: Context, bases: dict[tuple[str, ...], Curve], available: Available) -> list[Shift]:
        name = variant.plan.name
        reader = self.curves_of(variant)
        shifts = []
        for target in available(variant.selection.likelihood_targets()):
            base = bases.get(target.key)
            if base and target.owner == MAIN:
                shifts.append(Shift(name, base, base, changed=False))
            else:
                curve = reader.of(target)[0]
                shifts.append(Shift(name, curve, base, self._expected_scatter(variant, curve) if base else None))
        for curve in reader.published_if(available):
            base = bases.get((curve.pair, curve.likelihood))
            shifts.append(Shift(name, curve, base, changed=not base or base.summary != curve.summary))
        return shifts

    def _up_to_date(self, targets: Sequence[Target]) -> list[Target]:
        """Return the targets that are up to date, and warn of the variants that have others."""
        console = self.main.world.console
        problems = self.main.staleness.problems(targets)
        for target in problems:
            if target.owner != MAIN:
                console.warn(f"variants.{target.owner} is not up to date. Make it with {console.how_to_run(None)}.")
        return [target for target in targets if target not in problems]

    def notes_on_idle_variants(self, shifts: Sequence[Shift]) -> list[str]:
        """Return a note on each variant that changes nothing shown, and has no chain or validation of its own."""
        idle = {shift.variant for shift in shifts} - {shift.variant for shift in shifts if shift.changed}
        return [
            f"variants.{name} changes none of the likelihoods shown, and so has no row."
            for name, variant in self.main.config.varied.items()
            if name in idle and not SECTIONS_WITH_OWN_RESULTS & set(variant.sections)
        ]

    def relative_to(self, main_curves: Sequence[Curve], available: Available | None = None) -> list[Shift]:
        """Return the variants' posteriors that are up to date, or that are `available`, each with its shift."""
        bases: dict[tuple[str, ...], Curve] = {(curve.pair, curve.likelihood): curve for curve in main_curves}
        shifts = []
        for variant in self.main.variants:
            shifts += self._of_variant(variant, bases, available or self._up_to_date)
        return shifts
