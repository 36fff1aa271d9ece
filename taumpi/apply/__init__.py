"""Sending many skies through an analysis that has been built.

Nothing is stored. Each sky's products stand in for the analysis's own while the stages' code works on them, so a sky is
treated exactly as the data were.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

from numpy.typing import ArrayLike

from taumpi.apply.inputs import SkyInputs
from taumpi.apply.measuring import Measurement, Measurer
from taumpi.apply.scanning import Scanner, truths_of_skies
from taumpi.arrays import slices
from taumpi.engine.targets import Target, with_ancestors
from taumpi.errors import UserError
from taumpi.inference.checks.verdicts import Trust
from taumpi.inference.many_skies import OnManySkies, OnOneSky
from taumpi.products.kinds import FINE_THEORY, LIKELIHOOD, SIMULATED, SPECTRA
from taumpi.trust.consistency import LikelihoodKey
from taumpi.trust.verdicts import failures_of
from taumpi.workflow.context import Context

ROUND = 1000  # skies whose measurements are held at a time
BLOCK = 100  # skies that a likelihood scans together


class ManySkies:
    """Applies the selected likelihoods of an analysis to other skies. Making it and `results` are collective."""

    def __init__(self, context: Context, maps: Mapping[str, Any], *, check: bool) -> None:
        self.context = context
        self.config = context.config
        self.plan = context.plan
        self.world = context.world
        self.inputs = SkyInputs(self.config, maps, self.world)
        self.mock = self.plan.mock or self.inputs.mock
        self.check = check

        self.asked = self._asked_likelihoods()
        self.pairs = list(dict.fromkeys(pair for pair, _ in self.asked))
        context.staleness.require(self._needed())
        self.scanned = self.world.on_root(self._with_those_compared) if check else self.asked
        self.measurer = Measurer(context, self.inputs, self.scanned, check=check)
        self._failed_validation = cache(context.verdicts.failed_validation)
        for note in self.inputs.notes(self.pairs):
            self.world.console.warn(note)

    def _asked_likelihoods(self) -> list[LikelihoodKey]:
        """Return the selected likelihoods that have been made, and that use any of the given inputs."""
        self.config.require_data()
        self.context.selection.leave_out_unmade()
        keys = [(target.key[0], target.key[1]) for target in self.context.selection.likelihood_targets()]
        if not keys:
            raise UserError("there is no likelihood to apply. A published table holds its data, and takes no other.")
        using = [key for key in keys if not self.config.is_measured(key[0]) and self.inputs.reach(key[0])]
        if not using:
            pairs = ", ".join(dict.fromkeys(pair for pair, _ in keys))
            raise UserError(f"the spectra of {pairs} are not made from the file of {' or '.join(self.inputs.keys)}.")
        return using

    def _needed(self) -> list[Target]:
        """Return the products that are read. The simulations are not, and may have been deleted."""
        of_pairs = with_ancestors([self.plan(SPECTRA, pair) for pair in self.pairs])
        targets = [target for target in of_pairs if target.product != SIMULATED]
        targets += [self.plan(FINE_THEORY), *self.context.stored.plane_targets()]
        return targets + [self.plan(LIKELIHOOD, *key) for key in self.asked]

    def _with_those_compared(self) -> list[LikelihoodKey]:
        """Return the likelihoods that are asked for, and the others of their pairs that the verdict compares."""
        of_pairs = [key for key in self.config.likelihood_keys if key[0] in self.pairs]
        return [key for key in of_pairs if key in self.asked or self.context.consistency.replicas(key)]

    def _judged(self, found: dict[LikelihoodKey, OnOneSky], measurement: Measurement) -> dict[LikelihoodKey, OnOneSky]:
        """Complete the verdicts on one sky, which so far hold only what its posteriors' grids have failed."""
        failures = {}
        for pair, name in found:
            settings = self.context.narrowing.widest(pair, name)
            of_checks = failures_of(settings, measurement.checks[pair]) if self.check else {}
            failures[pair, name] = of_checks | self._failed_validation((pair, name))

        taus = {key: (sky.entry["mean"], sky.entry["std"]) for key, sky in found.items()}
        consistency = replace(self.context.consistency, of_another_sky=taus)
        judged = {}
        for key in self.asked:
            differences = consistency.checks(*key, lambda other: bool(failures[other])) if self.check else []
            of_differences = {check.name: check.message for check in differences if check.failed}
            trust = Trust(self.check, failures[key] | of_differences | found[key].trust.failures)
            judged[key] = replace(found[key], trust=trust)
        return judged

    def _round(self, numbers: range, scanner: Scanner) -> list[dict[LikelihoodKey, OnOneSky]]:
        """Return what each likelihood finds in each of these skies."""
        measurements = self.world.map(self.measurer.measure, numbers, "skies")

        def scan(task: tuple[LikelihoodKey, slice]) -> list[OnOneSky]:
            key, block = task
            return scanner.scan(key, numbers[block], [measurement.data[key[0]] for measurement in measurements[block]])

        tasks = list(product(self.scanned, slices(len(numbers), BLOCK)))
        found: list[dict[LikelihoodKey, OnOneSky]] = [{} for _ in numbers]
        for (key, block), skies in zip(tasks, self.world.map(scan, tasks, "scanning"), strict=True):
            for of_one_sky, sky in zip(found[block], skies, strict=True):
                of_one_sky[key] = sky
        return self.world.map(lambda sky: self._judged(*sky), list(zip(found, measurements, strict=True)), "verdicts")

    def results(self, true_tau: ArrayLike | None = None, true_r: ArrayLike | None = None) -> list[OnManySkies]:
        """Return each likelihood's results. A truth is one number, or one for each sky."""
        scanner = Scanner(self.context, truths_of_skies(self.config, self.inputs.count, true_tau, true_r))
        found = []
        for part in slices(self.inputs.count, ROUND):
            found += self._round(range(part.start, part.stop), scanner)
        return [OnManySkies(*key, [of_one_sky[key] for of_one_sky in found]) for key in self.asked]
