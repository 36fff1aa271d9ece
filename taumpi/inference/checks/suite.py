"""Every check of a pair, in the order in which they are shown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from taumpi.arrays import Vector
from taumpi.inference.checks import coupling, noise, setups, simulations, spectra
from taumpi.inference.checks.angle import eb_null
from taumpi.inference.checks.evenness import evenness
from taumpi.inference.checks.grid import grid_edge
from taumpi.inference.checks.noise_modes import MapNoise, NoiseModes
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.verdicts import Check, not_applicable
from taumpi.spectra.estimator import Estimator
from taumpi.spectra.theory import TheoryGrid

OF_MAPS = (
    *("difference", "evenness", "gain", "measured_noise", "held_out", "shared_simulations", "mean_template"),
    *("cleaning", "shared_template", "aliasing", "processing_mask", "eb_null"),
)


@dataclass(frozen=True)
class PairOfMaps:
    maps: Sequence[MapNoise]
    prepared: Sequence[bool] = (True, True)
    shared: Sequence[setups.SharedTemplate] = ()
    processing_mask: Sequence[Vector] | None = None  # for T and for P
    cleaning_bias: Sequence[Vector | None] = (None, None)


def run_checks(
    reference: Reference, pair: PairOfMaps | None, kinds: Sequence[str], estimator: Estimator | None = None
) -> tuple[list[Check], noise.DifferenceSpectrum | None]:
    """Return a pair's checks, and the spectrum of its maps' difference. Without Q, U maps only spectra are checked.

    `kinds` are those of the pair's likelihoods, and `estimator` is theirs, if it is not the reference's.
    """
    checks, spectrum, pixel = (
        [not_applicable(name, "There are no Q, U maps.") for name in OF_MAPS],
        None,
        "pixel" in kinds,
    )
    if pair:
        modes = NoiseModes(reference, pair.maps)
        difference, spectrum = noise.difference(modes, pixel=pixel)
        checks = [
            difference,
            evenness(modes),
            noise.gain(modes),
            noise.measured_noise(reference, pair.maps, pixel=pixel),
            simulations.held_out(modes, pixel=pixel),
            simulations.shared_simulations(modes),
            simulations.mean_template(reference, pair.maps),
            setups.cleaning(reference, pair.cleaning_bias),
            setups.shared_template(reference, pair.shared),
            setups.aliasing(reference, any(pair.prepared)),
            setups.processing_mask(reference, pair.processing_mask, [not prepared for prepared in pair.prepared]),
            eb_null(reference, pair.maps),
        ]
    checks += [spectra.bb_null(reference), *(spectra.goodness_of_fit(reference, name) for name in ("EE", "TE", "TT"))]
    checks.append(setups.fiducial(reference, momento="momento" in kinds))
    checks.append(setups.drift(reference, quadratic="quadratic momento" in kinds))
    checks.append(coupling.correlation(reference, simlow="simlow" in kinds))
    checks.append(coupling.below_lmin(reference, estimator or reference.estimator, kinds))
    if reference.posterior is None:
        checks.append(not_applicable("grid_edge", "No polarised spectrum gives a posterior."))
    else:
        checks.append(grid_edge(reference.posterior))
    return [replace(check, lmin=reference.lmin) for check in checks], spectrum


def with_those_of_r(
    checks: Sequence[Check],
    reference: Reference,
    tensors: TheoryGrid,
    pair: PairOfMaps | None,
    kinds: Sequence[str],
    estimator: Estimator | None = None,
) -> list[Check]:
    """A fault that is too small to move τ may swamp BB. So the checks that weigh one weigh it again, against r.

    `checks` are those of τ. A failure that is r's alone bears only on the likelihoods of BB.
    """
    reference, pixel = reference.of_r(tensors), "pixel" in kinds
    found = [spectra.goodness_of_fit(reference, "BB")]
    if len(reference.known("BB")) == len(reference.ell):
        found.append(setups.fiducial(reference, momento="momento" in kinds))
        found.append(coupling.below_lmin(reference, estimator or reference.estimator, kinds))
        if pair:
            modes, applied = NoiseModes(reference, pair.maps), [not prepared for prepared in pair.prepared]
            found += [
                noise.difference(modes, pixel=pixel)[0],
                evenness(modes),
                noise.measured_noise(reference, pair.maps, pixel=pixel),
                simulations.held_out(modes, pixel=pixel),
                simulations.shared_simulations(modes),
                setups.cleaning(reference, pair.cleaning_bias),
                setups.shared_template(reference, pair.shared),
                setups.aliasing(reference, any(pair.prepared)),
                setups.processing_mask(reference, pair.processing_mask, applied),
                eb_null(reference, pair.maps),
            ]
    reworded = [check.message.replace("τ", "r").replace("fiducial_tau", "fiducial_r") for check in found]
    fit, *weighed = (
        replace(check, message=message, spectra=["BB"], lmin=reference.lmin)
        for check, message in zip(found, reworded, strict=True)
    )
    failed, merged = {check.name: check for check in weighed if check.failed}, []
    for check in checks:
        own = failed.get(check.name)
        merged += [check] * (check.failed or not own) + ([own] if own and (check.kinds or not check.failed) else [])
        merged += [fit] * (check.name == "bb_null")
    return merged
