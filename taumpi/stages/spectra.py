"""Set up each pair's quadratic cross-spectrum estimator, and measure the data's spectra."""

import numpy as np

from taumpi.config.files import TableFile
from taumpi.errors import UserError, blame
from taumpi.files.spectra import read_measured
from taumpi.products import layouts
from taumpi.report import diagnostics
from taumpi.report.summaries import spectra_table, spectra_title
from taumpi.spectra.estimator import build_estimator
from taumpi.spectra.simulation import build_simulator
from taumpi.stages.shared import FLOPS, WINDOW, Made, Selection, Sizes, Sky
from taumpi.stages.shared.base import Cost, Held, Page, Recipe, Stage, Summary, Target, Tree, makes
from taumpi.stages.shared.kinds import ESTIMATOR, SPECTRA, THEORY

ERROR_TOLERANCE = 0.3


def _compare_with_table(pair: str, spec: TableFile, tree: Tree, table: Tree) -> list[str]:
    """Put a table's spectra and errors in the tree, and return the warnings that they deserve."""
    warnings = []
    for name in tree["spectra"]:
        tree[name] = table.get(name, np.full(len(tree["ell"]), np.nan))
        if np.isnan(tree[name]).all():
            continue
        size = np.nanmedian(np.abs(tree[name]) / (np.abs(tree["fiducial"][name]) + tree[f"{name}_sigma"]))
        if spec.check_unit and size and not 1e-3 < size < 1e3:
            raise UserError(
                f"pairs.{pair}.measured: in the unit taken, {name} in {spec.path} is {size:.1g} times the size "
                'expected.\nGive the right one, as in unit = "K_CMB", or set check_unit = false.'
            )
        if size > 10:
            warnings.append(f"{name} in {spec.path.name} is {size:.0f} times the size expected. Is it D_ℓ, not C_ℓ?")
        if f"{name}_sigma" in table:
            tree[f"{name}_sigma_table"] = table[f"{name}_sigma"]
            with np.errstate(divide="ignore"):
                ratio = tree[f"{name}_sigma"] / table[f"{name}_sigma"]
            if (far := np.abs(ratio - 1) > ERROR_TOLERANCE).any():
                warnings.append(
                    f"{pair}: the predicted {name} errors differ from the table's by more than 30% at "
                    f"ℓ = {', '.join(map(str, tree['ell'][far]))}. Check the noise and the mask."
                )
    return warnings


class MeasureSpectra(Stage):
    needs_pairs = True
    selection: Selection
    sky: Sky
    made: Made
    sizes: Sizes

    @makes(ESTIMATOR)
    def estimator(self, pair: str) -> Recipe:
        config = self.config
        settings = self.sky.settings(*WINDOW, "regularisation_uk", *["temperature_mask"] * config.needs_temperature)
        settings |= {"fiducial": dict(config.theory) | {"tau": None}, "estimate": config.spectra.estimate}
        return Recipe(settings | {"to": config.lmax}, self.made.noises(pair), reads=[self.plan(THEORY)])

    @makes(SPECTRA)
    def spectra(self, pair: str) -> Recipe:
        parents, reads = [self.plan(ESTIMATOR, pair), *self.made.maps(pair)], self.made.noises(pair)
        return Recipe({"measured": self.config.pairs[pair].measured}, parents, [self.plan(THEORY), *reads])

    def targets(self) -> list[Target]:
        return [self.plan(SPECTRA, pair) for pair in self.selection.pairs]

    def cost(self, target: Target) -> Cost:
        n, pixels = self.sizes, self.sizes.pixels
        if target.product == SPECTRA:
            return Cost(0, 0.5, disk=8 * n.estimates**2)
        work = pixels**2 * (n.signal + 4 * n.stacked) + 2 * n.stacked * n.signal * (pixels + n.stacked / 2)
        memory = n.operators + 8 * (pixels * (4 * pixels + 1.5 * n.signal) + n.stacked**2)
        return Cost(1, work / FLOPS, memory, disk=n.operators)

    def _data(self, pair: str) -> Tree:
        """Read a pair's table or pixels. This comes before the set-up, so that a mistake in them costs no time."""
        settings = self.config.pairs[pair]
        if settings.measured is None:
            return dict(zip("AB", map(self.made.pixels, settings.maps), strict=True))
        with blame(f"pairs.{pair}.measured"):
            return read_measured(settings.measured, self.config.spectra.estimate, self.config.lmax)

    def _set_up(self, pair: str) -> Tree:
        noise, fiducial = self.made.weighting_covariances(pair), self.made.theory.fiducial
        spectra = self.config.spectra.estimate
        with blame(f"pairs.{pair}"):
            built = build_estimator(self.sky.geometry, noise, fiducial, spectra=spectra, lmax=self.config.lmax)
        simulator = build_simulator(built.modes, built.unmixing, fiducial)
        return layouts.ESTIMATOR.pack(built) | {"simulator": layouts.SIMULATOR.pack(simulator)}

    def _measure(self, pair: str, data: Tree) -> Tree:
        estimator = self.made.estimator(pair)
        unmixing, covariance = estimator.unmixing, estimator.covariance
        tree: Tree = {"ell": unmixing.ell, "spectra": unmixing.spectra, "covariance": covariance, "warnings": []}
        tree["fiducial"] = {name: self.made.theory.fiducial[name][unmixing.ell] for name in unmixing.spectra}
        tree |= {f"{name}_sigma": sigma for name, sigma in unmixing.split(np.sqrt(covariance.diagonal())).items()}
        if "EA" in estimator.weights:
            tree["EE_noise"] = np.array([estimator.modes.noise_spectrum(slot) for slot in ("EA", "EB")])
        if spec := self.config.pairs[pair].measured:
            tree["warnings"] = _compare_with_table(pair, spec, tree, data)
        else:
            estimates = unmixing.estimate(*(estimator.weigh(which, *data[which]) for which in "AB"))
            tree |= {name: values[0] for name, values in estimates.items()}
            if self.config.needs_polarisation:
                tree["pixels"] = np.concatenate([data[which][1][0] for which in "AB"])
        if "BB" in tree and (known := np.isfinite(tree["BB"]) & (unmixing.ell <= 29)).any():
            index, residual = unmixing.index(["BB"], unmixing.ell[known]), (tree["BB"] - tree["fiducial"]["BB"])[known]
            chi2 = float(residual @ np.linalg.solve(covariance[np.ix_(index, index)], residual))
            tree |= {"BB_chi2": chi2, "BB_dof": len(index)}
        return tree

    def build(self, stale: list[Target]) -> None:
        for pair in self.world.share(list(dict.fromkeys(target.key[0] for target in stale)), "pairs"):
            data = self._data(pair)
            if (target := self.plan(ESTIMATOR, pair)) in stale:
                target.write(self._set_up(pair))
            self.plan(SPECTRA, pair).write(self._measure(pair, data))

    def summary(self, targets: list[Target]) -> Summary:
        trees = {target.key[0]: target.read() for target in targets if target.product == SPECTRA}
        text = {spectra_title(pair): spectra_table(tree).text() for pair, tree in trees.items()}
        measured = [spectra_title(pair) for pair in trees if self.config.pairs[pair].measured]
        return Summary(text, brief={title: text[title] for title in measured})

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Spectra")
        for target in held(self.targets()) if held([self.plan(THEORY)]) else ():
            (pair,), tree = target.key, target.read()
            figure = diagnostics.spectra(pair, tree, self.made.theory, mock=page.mock)
            page.figure(f"Spectra of {pair}", figure, name=f"spectra {pair}")
            page.table(f"Spectra of {pair}, as Dℓ in µK²", spectra_table(tree), name=f"spectra {pair}")
