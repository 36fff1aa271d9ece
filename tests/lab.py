"""Seeded mock Q, U maps made with healpy, and analyses of them that run in this process, which is quicker."""

import shutil
import warnings
from dataclasses import asdict

import healpy as hp
import numpy as np

import taumpi
from taumpi.products.hdf5 import read_product

ELL = np.maximum(np.arange(96), 2)
PIXEL = {"likelihoods.pixel.method": "pixel"}


def both(**settings):
    """The same keys for maps A and B."""
    return {f"maps.{name}.{key.replace('__', '.')}": value for name in "AB" for key, value in settings.items()}


def dust(lab, rms=30):
    field = lab.field(ELL**-2.4, ELL**-2.4 / 2)
    return field * rms / field.std()


def turned(qu, degrees):
    """Return Q and U as polarimeters whose angles are off by so much would measure them."""
    rotated = (qu[0] + 1j * qu[1]) * np.exp(2j * np.radians(degrees))
    return np.array([rotated.real, rotated.imag])


def white(uk_arcmin):
    return both(noise__white_uk_arcmin=uk_arcmin)


def power(uk_arcmin, knee=0):
    return np.radians(uk_arcmin / 60) ** 2 * (1 + (knee / ELL) ** 2.5)


class Lab:
    def __init__(self, folder, theory_file, theory, seed, nside=8):
        self.folder, self.theory_file, self.theory, self.nside = folder, theory_file, theory, nside
        self.rng, self.count = np.random.default_rng(seed), 0
        self.products = []  # others to start each analysis with

    def field(self, ee, bb=None, *, nside=None):
        """At the analysis Nside it has the cosine window; at another it has none."""
        side = nside or self.nside
        ell, m = hp.Alm.getlm(3 * side - 1)
        real, imaginary = self.rng.standard_normal((2, 2, len(ell)))
        alm = np.where(m, (real + 1j * imaginary) / 2**0.5, real) * np.sqrt([ee[ell], (ee if bb is None else bb)[ell]])
        window = 1 if nside else (1 + np.cos(np.pi * np.clip((ell - side) / (2 * side), 0, 1))) / 2
        return np.array(hp.alm2map_spin(list(alm * window * (ell >= 2)), side, 2, 3 * side - 1))

    def sky(self, tau=0.06, **options):
        cl = self.theory.interpolate(tau)
        return self.field(cl["EE"], cl["BB"], **options)

    def observe(self, spectrum, tau=0.06, **options):
        sky = self.sky(tau, **options)
        return {name: sky + self.field(spectrum, **options) for name in "AB"}

    def simulations(self, spectrum, added=lambda number: 0, count=200):
        stack = np.array([added(number) + np.array([self.field(spectrum) for _ in "AB"]) for number in range(count)])
        return {"maps.A.noise.simulations": stack[:, 0], "maps.B.noise.simulations": stack[:, 1]} | both(
            noise__hold_out=50
        )

    def analyse(self, maps, settings, until="scan"):
        """Each of `maps` is the file of the map or template of its name."""
        self.count += 1
        (folder := self.folder / str(self.count)).mkdir()
        for file in (self.theory_file, *self.products):
            shutil.copy(file, folder)
        common = {
            "sky.nside": self.nside,
            "sky.pixel_window": False,
            "theory.tau.step": 0.005,
            "spectra.estimate": ["EE", "BB"],
            "pairs.AxB.maps": ["A", "B"],
            "likelihoods.low.method": "momento",
        }
        for name, qu in maps.items():
            section = "maps" if name in "AB" else "templates"
            common |= {f"{section}.{name}.file": qu, f"{section}.{name}.prepared": True}
        return Outcome(taumpi.Analysis({"mock": True}, output=folder, overrides=common | settings), until)


class Outcome:
    def __init__(self, analysis, until):
        self.analysis = analysis.run("train" if until == "scan" else until)  # the scan's figure is slow
        if until == "scan":
            with warnings.catch_warnings(action="ignore", category=taumpi.TrustWarning):
                self.posteriors = {posterior.likelihood: posterior for posterior in analysis.posteriors()}
            low = self.posteriors["low"]
            self.mean, self.std, self.failed = low.mean, low.std, set(low.failed_checks)

    def product(self, name):
        return read_product(self.analysis.output / f"{name}.h5")

    def checks(self):
        return {check.name: asdict(check) for check in self.analysis.checks()}

    def shift_from(self, other):
        return (self.mean - other.mean) / other.std
