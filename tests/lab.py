"""Seeded mock Q, U maps made with healpy, and analyses of them that run in this process, which is quicker."""

import io
import json
import shutil
from contextlib import redirect_stdout

import healpy as hp
import numpy as np
from support import GRID

from taumpi.commands import STEPS, run, scan, stages
from taumpi.commands.context import Options, Run
from taumpi.parallel import World

ELL = np.maximum(np.arange(96), 2)


def both(**settings):
    """The same keys for maps A and B; @ in a value stands for the map's name."""
    return {
        f"maps.{name}.{key.replace('__', '.')}": value.replace("@", name) if isinstance(value, str) else value
        for name in "AB"
        for key, value in settings.items()
    }


def white(uk_arcmin):
    return both(noise__white_uk_arcmin=uk_arcmin)


def power(uk_arcmin, knee=0):
    return np.radians(uk_arcmin / 60) ** 2 * (1 + (knee / ELL) ** 2.5)


class Lab:
    def __init__(self, folder, theory_file, theory, seed, nside=8):
        self.folder, self.theory_file, self.theory, self.nside = folder, theory_file, theory, nside
        self.rng, self.count = np.random.default_rng(seed), 0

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
        (self.folder / "sims").mkdir()
        for number in range(count):
            common = added(number)
            for name in "AB":
                np.save(self.folder / f"sims/{name}_{number}.npy", common + self.field(spectrum))
        return both(noise__simulations="../sims/@_*.npy", noise__hold_out=50)

    def analyse(self, maps, settings, until="scan"):
        self.count += 1
        folder = self.folder / str(self.count)
        (folder / "runs").mkdir(parents=True)
        shutil.copy(self.theory_file, folder / "runs/theory.h5")
        for name, qu in maps.items():
            np.save(folder / f"{name}.npy", qu)
        common = {
            "sky.nside": self.nside,
            "sky.pixel_window": False,
            "spectra.estimate": ["EE", "BB"],
            "pairs.AxB.maps": ["A", "B"],
            "likelihoods.low.method": "momento",
            **both(file="@.npy", prepared=True),
        }
        lines = [f"{key} = {json.dumps(value)}" for key, value in (common | settings).items()]
        grid = [] if "theory.tau.step" in settings else [f"theory.{GRID}"]
        (folder / "taumpi.toml").write_text("\n".join(["mock = true", *lines, *grid]))
        return Analysis(folder, until)


class Analysis:
    def __init__(self, folder, until):
        self.folder = folder
        run.main(self.run(), STEPS[: min(STEPS.index(until) + 1, STEPS.index("scan"))], False)
        if until == "scan":
            self.curves = {
                target.key[1]: scan.curves_of(self.run(), target)[0] for target in self.run().likelihood_targets()
            }
            low = self.curves["low"]
            self.mean, self.std, self.failed = low.summary["mean"], low.summary["std"], set(low.trust.failures)

    def run(self):
        return Run(Options(self.folder / "taumpi.toml"), World())

    def product(self, role, *key):
        return (run := self.run()).read(getattr(run.plan, role)(*key))

    def checks(self):
        (run := self.run()).json = True
        with redirect_stdout(io.StringIO()) as output:
            stages.main(run, "check")
        return {row["check"]: row for row in json.loads(output.getvalue())}

    def shift_from(self, other):
        return (self.mean - other.mean) / other.std
