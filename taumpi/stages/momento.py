"""Build the momento likelihoods from the moments of the estimator."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, Self

from taumpi.config.dataset import DatasetConfig
from taumpi.config.likelihoods import USUAL_LMAX, LikelihoodSettings
from taumpi.dataset.sizes import FLOPS, Sizes
from taumpi.engine.costs import Cost
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.likelihoods.anchored import build_anchored
from taumpi.likelihoods.base import Likelihood
from taumpi.likelihoods.momento import build_momento
from taumpi.likelihoods.quadratic import QUADRATIC_LMAX, build_quadratic
from taumpi.products.layout import Layout
from taumpi.products.layouts import ANCHORED_MOMENTO, MOMENTO, QUADRATIC_MOMENTO
from taumpi.sky.harmonics import mode_count
from taumpi.workflow.likelihood_stage import LikelihoodStage

# The kinds of momento.
LINEAR = "momento"
ANCHORED = "anchored momento"
QUADRATIC = "quadratic momento"
BUILDERS: dict[str, Callable[..., Likelihood]] = {
    LINEAR: build_momento,
    ANCHORED: build_anchored,
    QUADRATIC: build_quadratic,
}
LAYOUTS: dict[str, Layout[Any]] = {LINEAR: MOMENTO, ANCHORED: ANCHORED_MOMENTO, QUADRATIC: QUADRATIC_MOMENTO}


class MomentoSettings(LikelihoodSettings):
    """The keys of a likelihood with method = "momento"."""

    takes = ("TT", "TE", "EE", "BB")
    mode: Literal["linear", "quadratic"] = "linear"
    quadrature: Literal["gauss", "romberg"] = "gauss"
    anchored: bool | None = None  # by default, with BB, with r or with an observation matrix

    @property
    def kind(self) -> str:
        if self.mode == "quadratic":
            return QUADRATIC
        is_anchored = "BB" in self.spectra if self.anchored is None else self.anchored
        return ANCHORED if is_anchored else LINEAR

    def with_free_r(self) -> Self:
        if self.anchored is None and self.mode == "linear":
            return self.model_copy(update={"anchored": True})
        return self

    def with_coupled_multipoles(self) -> Self:
        return self.with_free_r()

    def problems(self, config: DatasetConfig) -> Iterator[str]:
        if self.mode == "quadratic" and self.anchored:
            yield ".anchored belongs to the linear mode."

    def default_lmax(self, estimated: int) -> int:
        return min(USUAL_LMAX if self.mode == "linear" else QUADRATIC_LMAX, estimated)


class BuildMomento(LikelihoodStage):
    """Builds each kind of momento, one likelihood to a rank."""

    doing = "Building the momento likelihood"
    method = "momento"
    Settings = MomentoSettings
    layouts = LAYOUTS

    def check_settings(self, name: str) -> None:
        if self.config.theory.r and self.config.likelihoods[name].kind != ANCHORED:
            raise UserError(
                f"likelihoods.{name}: with theory.r, a path from the fiducial can bias τ and r by many widths. Use the "
                "linear mode with anchored = true, or leave it out by naming the others with --likelihood."
            )

    def _cut_from(self, target: Target) -> Target | None:
        """Return the wider likelihood from which this one can be cut. Only the plain linear kind can."""
        return self.narrowing.wider(*target.key) if self.settings(target).kind == LINEAR else None

    def seconds_to_evaluate(self, target: Target) -> float:
        settings = self.settings(target)
        share_of_usual_range = len(self.asked_multipoles(target)) / 28
        if settings.kind == QUADRATIC:
            return 0.01 * (3 * share_of_usual_range) ** 5 * len(settings.spectra) ** 3
        return 2e-4 + 5e-4 * (len(settings.spectra) * share_of_usual_range**2) ** 2

    def _cost_of_quadratic(self, sizes: Sizes, ell: list[int], spectra: int) -> Cost:
        modes = mode_count(ell[-1]) * (3.5 if spectra > 1 else 1.0) * sizes.maps
        statistics = len(ell) * spectra
        return Cost(
            seconds=1.2 + 3000 * modes**2 * (modes + statistics**2) / FLOPS,
            memory=8 * (statistics * modes**2 + 5 * statistics**4),
            shared=sizes.estimator_bytes,
            disk=2e7,
        )

    def _cost_of_linear(self, sizes: Sizes, ell: list[int], spectra: int, *, anchored: bool) -> Cost:
        varied_multipoles = 2 * len(ell) if anchored else len(ell)  # E's, and B's too
        tensor_blocks: float = 7 if spectra > 1 else 1
        if anchored:
            tensor_blocks = 3 * spectra * (spectra - 0.5)
        tensor_bytes = 8.0 * len(ell) ** 4 * tensor_blocks
        to_build = 1.15 * sizes.maps * sizes.weighted_modes**2 * (sizes.sky_modes + varied_multipoles**2)
        to_scan = 160 * sizes.r_nodes * tensor_bytes
        slots = sizes.weighted_modes / sizes.field_modes
        working_bytes = 8 * 400 * slots**2 * varied_multipoles * (2 * self.config.lmax + 1)
        return Cost(
            seconds=0.15 + (to_build + to_scan) / FLOPS,
            memory=working_bytes + 8 * sizes.weighted_modes**2 + 6 * tensor_bytes,
            shared=sizes.estimator_bytes,
            disk=tensor_bytes,
        )

    def cost(self, target: Target) -> Cost:
        settings = self.settings(target)
        sizes = self.sizes.of(target.key[0])
        ell = self.asked_multipoles(target).tolist()
        spectra = len(settings.spectra)
        if self._cut_from(target):
            tensor_bytes = 8.0 * len(ell) ** 4 * spectra**2
            return Cost(seconds=0.3, memory=6 * tensor_bytes, disk=tensor_bytes)
        if settings.kind == QUADRATIC:
            return self._cost_of_quadratic(sizes, ell, spectra)
        return self._cost_of_linear(sizes, ell, spectra, anchored=settings.kind == ANCHORED)

    def _likelihood(self, target: Target) -> Likelihood:
        wider = self._cut_from(target)
        if wider:
            return MOMENTO.unpack(wider.read()).cut_to(self.multipoles(target), self.stored.theory)
        settings = self.settings(target)
        estimator = self.stored.estimator(target.key[0])
        return BUILDERS[settings.kind](
            estimator.modes,
            estimator.unmixing,
            self.stored.theory,
            self.observed(target),
            spectra=list(settings.spectra),
            ell=self.multipoles(target),
            quadrature=settings.quadrature,
        )

    def build(self, stale: list[Target]) -> None:
        costs = self.world.on_root(lambda: [self.cost(target).seconds for target in stale])
        for target in self.world.share(stale, "momento", costs=costs):
            self.write(target, self._likelihood(target))
