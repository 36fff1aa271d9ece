"""How often do the checks fail on MOCK skies that are correctly described, and how large a fault do they catch?

    python -m studies.checks NOISE [SKIES] [--free-r]    false alarms, and with a free r whose truth is below 0.036
    python -m studies.checks faults                      the size of each fault that is caught 9 in 10

NOISE says how the noise is known: given, simulations, from_maps, or one_from_maps with the other map's given.
All is at Nside 8 with a sky fraction of 0.54 and ℓ ≤ 15.
"""

from benchmarks.common import WORK, child  # isort: skip

import sys
from collections import Counter

import numpy as np

from taumpi.arrays import generator
from taumpi.inference.checks.noise_modes import MapNoise
from taumpi.inference.checks.reference import R_LIMIT, Reference
from taumpi.inference.checks.suite import Evidence, PairOfMaps, add_checks_of_r, run_suite
from taumpi.inference.validation import draw_maps
from taumpi.likelihoods.anchored import AnchoredMomento
from taumpi.likelihoods.momento import Momento
from taumpi.likelihoods.pixel import PixelLikelihood
from taumpi.noise import models
from taumpi.noise.components import Components
from taumpi.noise.learnt import learn_noise
from taumpi.noise.measured import measure_noise
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product
from taumpi.sky.harmonics import directions, mode_ells
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window, pixel_window
from taumpi.spectra.estimator import Geometry, build_estimator
from taumpi.spectra.simulation import build_simulator
from taumpi.spectra.tensors import Plane
from taumpi.spectra.theory import SPECTRA

GEOMETRY = Geometry(galactic_mask(8, 0.7), galactic_mask(8, 0.54), cosine_window(8, 23) * pixel_window(8, 23), 2, 0.02)
MASK, WINDOW, ELL = GEOMETRY.polarisation_mask, GEOMETRY.window[1], np.maximum(np.arange(24), 2)
HARMONICS, NONE = Components.on(MASK, WINDOW).up_to(23), np.empty((0, 2 * MASK.sum()))


def field(spectrum, rng, count=1):
    """Return Q, U maps with this spectrum in E and in B."""
    return (rng.standard_normal((count, HARMONICS.shape[1])) * np.tile(spectrum[mode_ells(23)], 2) ** 0.5) @ HARMONICS.T


def white(uk_arcmin):
    return models.white_spectrum(uk_arcmin, 23)


def sky_of(theory, tau, rng):
    return draw_maps(theory.interpolate(np.array([tau])), GEOMETRY, rng)


def set_up(theory, covariances, spectra):
    estimator = build_estimator(GEOMETRY, covariances, theory.fiducial, spectra=spectra, lmax=15)
    return estimator, build_simulator(estimator.modes, estimator.unmixing, theory.fiducial)


ASSUMPTIONS = {
    "anchored momento": AnchoredMomento.assumes,
    "momento": Momento.assumes,
    "pixel": PixelLikelihood.assumes,
}


def checked(theory, estimator, simulator, temperature, maps, kinds, rng, plane=None):
    """Return the names of the failed checks, and the posterior. With a `plane`, r is free."""
    modes = (estimator.weigh(which, temperature, m.pixels[None]) for which, m in zip("AB", maps, strict=True))
    data = {name: values[0] for name, values in estimator.unmixing.estimate(*modes).items()}
    reference = Reference(estimator, simulator, theory, data, 2, 15, rng)
    if plane:
        reference = reference.at_best_r(plane)
    evidence = Evidence(reference, PairOfMaps(maps), {kind: ASSUMPTIONS[kind] for kind in kinds}, estimator)
    checks = run_suite(evidence)
    if plane:
        checks = add_checks_of_r(checks, evidence, plane.tensors)
    return [check.name for check in checks if check.failed], reference.posterior


def described(how, name, pixels, other, spectrum, rng):
    if how == "one_from_maps":
        how = "from_maps" if name == "A" else "given"
    if how == "given":
        return MapNoise(name, pixels, models.from_spectrum(spectrum, MASK, WINDOW), 0 * pixels, NONE, NONE)
    if how == "from_maps":
        covariance = measure_noise(pixels, other, MASK, WINDOW, NONE)[0].covariance
        return MapNoise(name, pixels, covariance, 0 * pixels, NONE, NONE, from_maps=True)
    fitted, held_out = np.split(field(spectrum, rng, 400), [300])
    components = Components.on(MASK, WINDOW, [models.from_spectrum(white(50), MASK, WINDOW)])
    fit = learn_noise(fitted.mean(axis=0), fitted.T @ fitted / 300, [fitted], 300, components, regularisation=0.02)
    mean = fit.mean_template
    return MapNoise(name, pixels - mean, fit.covariance, mean, NONE, held_out - mean, fitted=300, whole_mean=True)


def false_alarms(theory, how, skies, plane=None):
    """τ is uniform from 0.03 to 0.13, and the noise log-uniform from 2 to 100 µK·arcmin. Half have red noise too.

    With a `plane`, r is free, and its true value is uniform up to today's limit.
    """
    failures, failed, ranks = Counter(), 0, []
    for number in range(skies):
        rng = generator(0, "false alarms", how, number)
        tau, level, knee = rng.uniform(0.03, 0.13), np.exp(rng.uniform(np.log(2), np.log(100))), rng.uniform(3, 15)
        levels = level, np.clip(level * rng.uniform(0.6, 1.6), 2, 100)
        spectra = [white(own) * (1 + number % 2 * (knee / ELL) ** 2) for own in levels]
        temperature, polarisation = sky_of(plane.at_r(rng.uniform(0, R_LIMIT)) if plane else theory, tau, rng)
        a, b = ((polarisation + field(spectrum, rng))[0] for spectrum in spectra)
        maps = [described(how, "A", a, b, spectra[0], rng), described(how, "B", b, a, spectra[1], rng)]
        kinds = ["anchored momento"] if plane else ["momento"]
        if "from_maps" not in how:
            kinds.append("pixel")
        names, posterior = checked(
            theory, *set_up(theory, [m.covariance for m in maps], SPECTRA), temperature, maps, kinds, rng, plane
        )
        failures.update(names)
        if names:
            print(f"sky {number}, with τ = {tau:.3f} and {level:.0f} µK·arcmin, failed {names}", flush=True)
        failed += bool(names)
        ranks.append(posterior.rank([tau])[0])
    covered = np.mean(np.abs(np.array(ranks) - 0.5) < 0.3413)
    print(f"{how}: {failed} of {skies} mock skies failed a check, {dict(failures)}; momento's 68% covers {covered:.1%}")


def faults(theory, skies=40, level=60):
    """Each fault takes the sky, the two maps' noise, its size and a random stream, and returns the two maps."""

    def shared(sky, a, b, size, rng):
        common = field(size * white(level), rng)
        return sky + a * (1 - size) ** 0.5 + common, sky + b * (1 - size) ** 0.5 + common

    def residual(sky, a, b, size, rng):
        common = sky + field(size * theory.fiducial["EE"][4] * (ELL / 4) ** -2.4, rng)
        return common + a, common + b

    def red(sky, a, b, size, rng):
        return tuple(sky + own + field(white(level) * (size / ELL) ** 2, rng) for own in (a, b))

    def scaled(sky, a, b, size, rng):
        return sky + size * a, sky + size * b

    def uneven(sky, a, b, size, rng):
        """The variance goes as exp(size × cos θ), with θ from the Galactic centre, and has the stated mean."""
        variance = np.exp(size * np.tile(directions(8)[MASK, 0], 2))
        amplitude = np.sqrt(variance / variance.mean())
        return sky + amplitude * a, sky + amplitude * b

    def turned(sky, a, b, size, rng):
        q, u = np.split(sky, 2, axis=1)
        rotated = (q + 1j * u) * np.exp(2j * np.radians(size))
        sky = np.hstack([rotated.real, rotated.imag])
        return sky + a, sky + b

    ladders = {
        "k of a noise variance that goes as exp(k cos θ)": (uneven, [2, 2.5, 3, 3.5, 4, 5, 6]),
        "polarisation angle in degrees": (turned, [3, 4, 5, 6, 7, 8, 10, 12]),
        "noise amplitude over the stated one": (scaled, [1.1, 1.2, 1.3, 1.4, 1.5, 1.7]),
        "the same, overstated": (scaled, [0.9, 0.85, 0.8, 0.75, 0.7, 0.6]),
        "share of the noise power in both maps": (shared, [0.2, 0.3, 0.4, 0.5, 0.6]),
        "knee in ℓ of red noise that is not stated": (red, [3, 4, 5, 6, 7, 8, 10]),
        "gain of one map": (lambda sky, a, b, size, rng: (size * sky + a, sky + b), [1.1, 1.15, 1.2, 1.25, 1.3, 1.4]),
        "residual in E and B, over EE at ℓ = 4": (residual, [0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2]),
    }
    covariance = models.from_spectrum(white(level), MASK, WINDOW)
    analysis = set_up(theory, [covariance] * 2, ["EE", "BB"])

    def outcome(fault, size, number):
        rng = generator(0, "faults", number)
        pixels = fault(sky_of(theory, 0.06, rng)[1], field(white(level), rng), field(white(level), rng), size, rng)
        maps = [MapNoise(name, x[0], covariance, 0 * x[0], NONE, NONE) for name, x in zip("AB", pixels, strict=True)]
        names, posterior = checked(theory, *analysis, None, maps, ["momento"], rng)
        return bool(names), posterior.mean[0], posterior.std[0]

    _, right, width = np.transpose([outcome(scaled, 1, number) for number in range(skies)])
    for label, (fault, sizes) in ladders.items():
        for size in sizes:
            results = []
            while len(results) < skies and sum(not caught for caught, *_ in results) <= skies // 10:
                results.append(outcome(fault, size, len(results)))
            caught, tau, _ = np.transpose(results)
            if caught.sum() >= 0.9 * skies:
                shift = (tau - right) / width
                moves = f"τ moves by {shift.mean():+.2f}σ ± {shift.std():.2f}σ"
                print(
                    f"{label}: {size}, caught in {caught.sum():.0f} of {skies}; {moves}",
                    flush=True,
                )
                break
        else:
            print(f"{label}: not caught nine times in ten up to {size}")


if __name__ == "__main__":
    (WORK / "checks").mkdir(parents=True, exist_ok=True)
    (WORK / "checks/taumpi.toml").write_text("theory.tau.step = 0.005\ntheory.r = {}")
    child("tau-theory", WORK / "checks/taumpi.toml")
    grid = layouts.THEORY.unpack(read_product(WORK / "checks/runs/theory.h5"))
    tensors = layouts.THEORY.unpack(read_product(WORK / "checks/runs/theory-tensors.h5"))
    study, *count = (word for word in sys.argv[1:] if word != "--free-r")
    if study == "faults":
        faults(grid)
    else:
        free_r = Plane(grid, tensors, fiducial_r=0.0, low=0.0, high=0.5) if "--free-r" in sys.argv else None
        false_alarms(grid, study, int(count[0]) if count else 500, free_r)
