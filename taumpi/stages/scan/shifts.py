"""The variants' posteriors beside the main analysis's."""

from collections.abc import Iterator, Sequence

from taumpi.engine.console import Console
from taumpi.inference.checks.differences import difference
from taumpi.inference.scan import Curve, Shift
from taumpi.stages.scan.curves import Curves
from taumpi.stages.shared import Consistency, Family
from taumpi.stages.shared.base import Held, Service, Staleness, Target


class Shifts(Service):
    family: Family
    consistency: Consistency
    staleness: Staleness
    console: Console

    def _scatter(self, variant: str, curve: Curve) -> float | None:
        """There is one if both have seen the same skies and noise, and have made something different of them."""
        key = curve.pair, curve.likelihood
        own, main = self.family.members[variant][Consistency].replicas(key), self.consistency.replicas(key)
        return (difference(own, main).scatter or None) if own and main and own.streams == main.streams else None

    def _of(self, variant: str, bases: dict[tuple[str, ...], Curve], held: Held) -> Iterator[Shift]:
        curves = self.family.members[variant][Curves]
        for target in held(curves.selection.likelihood_targets()):
            if (base := bases.get(target.key)) and not target.owner:
                yield Shift(variant, base, base, changed=False)
            else:
                curve = curves.of(target)[0]
                yield Shift(variant, curve, base, self._scatter(variant, curve) if base else None)
        for curve in curves.published_if(held):
            base = bases.get((curve.pair, curve.likelihood))
            yield Shift(variant, curve, base, changed=not base or base.summary != curve.summary)

    def _made(self, targets: Sequence[Target]) -> list[Target]:
        problems = self.staleness.problems(targets)
        for variant in (target.owner for target in problems if target.owner):
            self.console.warn(f"variants.{variant} is not up to date. Make it with {self.console.how_to_run(None)}.")
        return [target for target in targets if target not in problems]

    def without_effect(self, shifts: Sequence[Shift]) -> list[str]:
        """Return a note on each variant that changes nothing shown, and has no chain or validation of its own."""
        idle = {own.variant for own in shifts} - {own.variant for own in shifts if own.changed}
        return [
            f"variants.{name} changes none of the likelihoods shown, and so has no row."
            for name, variant in self.config.varied.items()
            if name in idle and not {"mcmc", "history", "validation"} & set(variant.sections)
        ]

    def beside(self, main: Sequence[Curve], held: Held | None = None) -> list[Shift]:
        """Return the variants' posteriors that are up to date, or that are `held`."""
        bases: dict[tuple[str, ...], Curve] = {(curve.pair, curve.likelihood): curve for curve in main}
        return [shift for plan in self.plan.variants for shift in self._of(plan.name, bases, held or self._made)]
