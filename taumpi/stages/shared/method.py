"""What the stages that build likelihoods have in common. Such a stage is the one declaration of its method."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.errors import UserError
from taumpi.inference.surfaces import scanner_over
from taumpi.likelihoods.base import Likelihood
from taumpi.products.layout import Layout
from taumpi.products.layouts import SURFACES
from taumpi.stages.shared.base import Recipe, Stage, Summary, Target, Tree, makes
from taumpi.stages.shared.family import Ranges
from taumpi.stages.shared.kinds import ESTIMATOR, LIKELIHOOD, SIMULATIONS, SPECTRA, THEORY
from taumpi.stages.shared.made import Made
from taumpi.stages.shared.selection import Selection
from taumpi.stages.shared.trust import Verdicts, failure_stamp, stamped_failures
from taumpi.tracing import untraced


class Method(Stage):
    method: ClassVar[str]  # as a config names it
    Settings: ClassVar[type[LikelihoodSettings]] = LikelihoodSettings
    layouts: ClassVar[Mapping[str, Layout[Any]]]  # by the settings' `layout`
    selection: Selection
    made: Made
    verdicts: Verdicts
    ranges: Ranges

    @makes(LIKELIHOOD)
    def recipe(self, pair: str, name: str) -> Recipe | None:
        settings = self.config.likelihoods[name]
        if settings.method != self.method:
            return None
        self.check_settings(name)
        described = settings.without("pairs") | {"lmax": self.config.multipoles(settings)[-1]}
        source = self.plan(SIMULATIONS if settings.from_simulations else ESTIMATOR, pair)
        more, reads = self.also_needs(pair)
        if settings.takes_spectra:
            described["r"], more = self.made.r_range(), [*more, *self.made.tensors()]
        reads += filter(None, [self.ranges.wider(pair, name)])
        parents = [self.plan(THEORY), self.plan(SPECTRA, pair), source, *more]
        # Revision 2 of the pixel likelihood of EE gives no weight to B below lmin.
        is_affected = settings.lmin > 2 and settings.layout == "pixel"
        return Recipe(described, parents, reads, unaffected_by=[] if is_affected else [2])

    def check_settings(self, name: str) -> None:
        """Refuse a likelihood that is asked for and cannot be made. The config's other likelihoods still can be."""

    def also_needs(self, pair: str) -> tuple[list[Target], list[Target]]:
        """Return any further parents, and the `reads` of the recipe."""
        return [], [self.plan(ESTIMATOR, pair)]

    def targets(self) -> list[Target]:
        return self.selection.likelihood_targets(self.method)

    def seconds_to_scan(self, target: Target) -> float:
        """Return the time for a block of simulated skies."""
        return 1.2 if self.config.theory.r else 0.03 + 5e-4 * len(self.config.theory.tau.refined.values)

    def seconds_to_evaluate(self, target: Target) -> float:
        """Return the time for the data's ln L at one theory."""
        return 1e-4

    def settings(self, target: Target) -> Any:
        return self.config.likelihoods[target.key[1]]

    def multipoles(self, target: Target) -> Vector:
        return np.array(self.config.multipoles(self.settings(target)))

    def observed(self, target: Target) -> dict[str, Array]:
        """Return the data of a likelihood's pair: its spectra from ℓ = 2, and its "pixels" if it has maps."""
        (pair, name), ell, tree = target.key, self.multipoles(target), self.plan(SPECTRA, target.key[0]).read()
        for spectrum in self.settings(target).estimated:
            if len(missing := ell[np.isnan(tree[spectrum][ell - 2])]):
                members = {own: self.plan(SPECTRA, own).read()[spectrum] for own in self.config.members(pair)}
                pair = next(own for own, values in members.items() if np.isnan(values[missing[0] - 2]))
                raise UserError(
                    f"likelihoods.{name} needs {spectrum} at ℓ = {missing[0]}, which pairs.{pair}.measured lacks. "
                    "Change the likelihood's lmin, lmax or spectra."
                )
        return {key: tree[key] for key in (*tree["spectra"], "pixels") if key in tree}

    def as_one_sky(self, target: Target) -> dict[str, Array]:
        return {key: values[None] for key, values in self.observed(target).items()}

    def check_data(self, targets: list[Target]) -> None:
        """Stop before any long fit if a likelihood lacks its data."""
        for target in targets if self.world.is_root else ():
            self.observed(target)

    def write(self, target: Target, likelihood: Likelihood, *, curve: Vector | None = None, **extra: Any) -> None:
        """Store a likelihood with its curve over the τ grid, and with the checks that it has failed.

        If r is free it also gets its surface, and the curve is marginalised.
        """
        (pair, name), kind, theory = target.key, self.settings(target).layout, self.made.theory
        if self.settings(target).takes_spectra and (plane := self.made.plane):
            surface = scanner_over(plane, likelihood)(self.as_one_sky(target))
            curve, extra = surface.of_tau(theory.tau)[0], extra | {"surface": SURFACES.pack(surface)}
            best_fit = plane.interpolate(*surface.peak[:, None])
            likelihood = likelihood.near({spectrum: cl[0] for spectrum, cl in best_fit.items()})
        curve = likelihood.scan(self.as_one_sky(target))[0] if curve is None else curve
        with untraced():  # the failures are stamped afresh whenever they change
            failures = self.verdicts.on(target).failures
        tree: Tree = {"kind": kind, "method": self.method, "pair": pair, "name": name, **failure_stamp(failures)}
        tree |= self.layouts[kind].pack(likelihood) | {"tau": theory.tau, "z_re": theory.z_re, "log_likelihood": curve}
        self.export(target, likelihood, failures)
        target.write(tree | extra)

    def export(self, target: Target, likelihood: Any, failed: Collection[str]) -> None:
        """Write any other form of a likelihood. This is called again when its failed checks change."""

    def export_again(self, target: Target) -> None:
        tree = target.read()
        self.export(target, self.layouts[tree["kind"]].unpack(tree), stamped_failures(tree))

    def summary(self, targets: list[Target]) -> Summary:
        return Summary({"Likelihoods, for tau-scan:": "\n".join(str(target.path) for target in targets)})
