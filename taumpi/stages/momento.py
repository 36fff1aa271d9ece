"""Build the momento likelihoods from the moments of the estimator."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, Self

from taumpi.config.likelihoods import USUAL_LMAX, LikelihoodSettings
from taumpi.likelihoods.anchored import build_anchored
from taumpi.likelihoods.base import Likelihood
from taumpi.likelihoods.momento import build_momento
from taumpi.likelihoods.quadratic import QUADRATIC_LMAX, build_quadratic
from taumpi.products.layout import Layout
from taumpi.products.layouts import ANCHORED_MOMENTO, MOMENTO, QUADRATIC_MOMENTO
from taumpi.sky.harmonics import mode_count
from taumpi.stages.shared import FLOPS, Method, Sizes
from taumpi.stages.shared.base import Config, Cost, Target, UserError

BUILDERS: dict[str, Callable[..., Likelihood]] = {
    "momento": build_momento,
    "anchored momento": build_anchored,
    "quadratic momento": build_quadratic,
}
LAYOUTS: dict[str, Layout[Any]] = {
    "momento": MOMENTO,
    "anchored momento": ANCHORED_MOMENTO,
    "quadratic momento": QUADRATIC_MOMENTO,
}


class MomentoSettings(LikelihoodSettings):
    takes = ("TT", "TE", "EE", "BB")
    mode: Literal["linear", "quadratic"] = "linear"
    quadrature: Literal["gauss", "romberg"] = "gauss"
    anchored: bool | None = None  # by default, with BB or with r

    @property
    def kind(self) -> str:
        if self.mode == "quadratic":
            return "quadratic momento"
        return "anchored momento" if ("BB" in self.spectra if self.anchored is None else self.anchored) else "momento"

    def with_free_r(self) -> Self:
        return self.model_copy(update={"anchored": True}) if self.anchored is None and self.mode == "linear" else self

    def problems(self, config: Config) -> Iterator[str]:
        if self.mode == "quadratic" and self.anchored:
            yield ".anchored belongs to the linear mode."

    def default_lmax(self, estimated: int) -> int:
        return min(USUAL_LMAX if self.mode == "linear" else QUADRATIC_LMAX, estimated)


class BuildMomento(Method):
    method, Settings, layouts = "momento", MomentoSettings, LAYOUTS
    piecemeal = True
    sizes: Sizes

    def check_settings(self, name: str) -> None:
        if self.config.theory.r and self.config.likelihoods[name].kind != "anchored momento":
            raise UserError(
                f"likelihoods.{name}: with theory.r, a path from the fiducial can bias τ and r by many widths. Use the "
                "linear mode with anchored = true, or leave it out by naming the others with --likelihood."
            )

    def _wider(self, target: Target) -> Target | None:
        return self.ranges.wider(*target.key) if self.settings(target).kind == "momento" else None

    def seconds_to_evaluate(self, target: Target) -> float:
        settings, count = self.settings(target), len(self.multipoles(target)) / 28
        if settings.mode == "quadratic":
            return 0.01 * (3 * count) ** 5 * len(settings.spectra) ** 3
        return 2e-4 + 5e-4 * (len(settings.spectra) * count**2) ** 2

    def cost(self, target: Target) -> Cost:
        n, ell = self.sizes.of(target.key[0]), self.multipoles(target).tolist()
        spectra = len(self.settings(target).spectra)
        if self._wider(target):
            return Cost(1, 0.3, 48.0 * len(ell) ** 4 * spectra**2, disk=8.0 * len(ell) ** 4 * spectra**2)
        if self.settings(target).mode == "quadratic":
            rows, statistics = mode_count(ell[-1]) * (3.5 if spectra > 1 else 1.0) * n.maps, len(ell) * spectra
            work = 1.2 + 3000 * rows**2 * (rows + statistics**2) / FLOPS
            return Cost(1, work, 8 * (statistics * rows**2 + 5 * statistics**4), n.operators, 2e7)
        varied = 1 + (self.settings(target).kind == "anchored momento")  # E's multipoles, and B's
        blocks = 3 * spectra * (spectra - 0.5) if varied > 1 else 7 if spectra > 1 else 1
        tensor = 8.0 * len(ell) ** 4 * blocks
        work = 1.15 * n.maps * n.stacked**2 * (n.signal + (varied * len(ell)) ** 2) + 40 * n.r_nodes * 4 * tensor
        layers = 8 * 400 * (n.stacked / n.modes) ** 2 * varied * len(ell) * (2 * self.config.lmax + 1)
        return Cost(1, 0.15 + work / FLOPS, layers + 8 * n.stacked**2 + 6 * tensor, n.operators, tensor)

    def build(self, stale: list[Target]) -> None:
        costs = self.world.once(lambda: [self.cost(target).seconds for target in stale])
        for target in self.world.share(stale, "momento", costs=costs):
            if wider := self._wider(target):
                self.write(target, MOMENTO.unpack(wider.read()).cut_to(self.multipoles(target), self.made.theory))
                continue
            settings, estimator = self.settings(target), self.made.estimator(target.key[0])
            build = BUILDERS[settings.kind]
            sources = estimator.modes, estimator.unmixing, self.made.theory, self.observed(target)
            spectra, ell = list(settings.spectra), self.multipoles(target)
            self.write(target, build(*sources, spectra=spectra, ell=ell, quadrature=settings.quadrature))
