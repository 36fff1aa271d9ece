import fcntl
import os
import shutil
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings as hypothesis_settings
from lab import Lab
from support import GRID, SMALL, run
from textbook import draw_skies

from taumpi.noise.models import from_spectrum, white_spectrum
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product
from taumpi.report.page import Page
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window, pixel_window
from taumpi.spectra.estimator import Geometry, build_estimator
from taumpi.spectra.tensors import Plane
from taumpi.spectra.theory import SPECTRA

hypothesis_settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
hypothesis_settings.load_profile("quick")


def present(path, what):
    """Skip without `path`. CI has everything, so there its absence is a failure."""
    if not path.exists():
        (pytest.fail if os.environ.get("TAUMPI_REQUIRE_ALL") else pytest.skip)(f"{what} is not at {path}")
    return path.resolve()


@pytest.fixture(scope="session")
def data():
    return present(
        Path(os.environ.get("TAUMPI_TEST_DATA", Path(__file__).parents[2] / "shared/data")), "TAUMPI_TEST_DATA"
    )


@pytest.fixture(scope="session")
def healpix_windows():
    return present(Path("/usr/share/healpy/data"), "Debian's healpy-data")


@pytest.fixture(scope="session")
def cosmosis():
    """The program, which lives in an environment of its own."""
    program = os.environ.get("TAUMPI_TEST_COSMOSIS") or shutil.which("cosmosis") or "cosmosis"
    return present(Path(program), "TAUMPI_TEST_COSMOSIS")


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Build a folder once for all of pytest-xdist's workers, and for all the runs that share TAUMPI_TEST_FIXTURES."""
    base = tmp_path_factory.getbasetemp()
    base = Path(os.environ.get("TAUMPI_TEST_FIXTURES", base.parent if "PYTEST_XDIST_WORKER" in os.environ else base))

    def made(name, build):
        with open(base / f"{name}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (base / f"{name}.done").exists():
                (base / name).mkdir(exist_ok=True)
                build(base / name)
                (base / f"{name}.done").touch()
        return base / name

    return made


@pytest.fixture(scope="session")
def theory_file(made_once):
    def build(folder):
        (folder / "taumpi.toml").write_text(f'output = "."\n[theory]\n{GRID}')
        run(folder, "tau-theory", ranks=2)

    return made_once("theory", build) / "theory.h5"


@pytest.fixture(scope="session")
def theory(theory_file):
    return layouts.THEORY.unpack(read_product(theory_file))


@pytest.fixture(scope="session")
def tensors_file(made_once, theory_file):
    def build(folder):
        (folder / "taumpi.toml").write_text(f'output = "."\n[theory]\n{GRID}\nr = {{}}')
        shutil.copy(theory_file, folder)
        run(folder, "tau-theory", ranks=2)

    return made_once("tensors", build) / "theory-tensors.h5"


@pytest.fixture(scope="session")
def plane(theory, tensors_file):
    return Plane(theory, layouts.THEORY.unpack(read_product(tensors_file)), 0.0, 0.0, 0.5)


@pytest.fixture(scope="session")
def classy():
    if not find_spec("classy"):
        (pytest.fail if os.environ.get("TAUMPI_REQUIRE_ALL") else pytest.skip)("the `class` extra is not installed")


@pytest.fixture(scope="session")
def cut_sky(theory):
    """Nside 4 with two masks, and noise that differs between the maps, is uneven, and is correlated."""
    geometry = Geometry(
        galactic_mask(4, 0.8), galactic_mask(4, 0.7), cosine_window(4, 11) * pixel_window(4, 11), 2.0, 0.02
    )
    rng, noise = np.random.default_rng(1), []
    for level in (90, 140):
        even = from_spectrum(white_spectrum(level, 11), geometry.polarisation_mask, geometry.window[1])
        gain, stripes = rng.uniform(0.6, 1.4, len(even)), 0.02 * rng.standard_normal((len(even), 5))
        noise.append(even * np.outer(gain, gain) + stripes @ stripes.T)
    estimator = build_estimator(geometry, noise, theory.fiducial, spectra=SPECTRA, lmax=7)

    def measure(cl, count, seed):
        t, a, b = draw_skies(cl, geometry, noise, count, np.random.default_rng(seed))
        spectra = estimator.unmixing.estimate(estimator.weigh("A", t, a), estimator.weigh("B", t, b))
        return spectra | {"pixels": np.hstack([a, b])}

    return SimpleNamespace(geometry=geometry, noise=noise, estimator=estimator, measure=measure)


@pytest.fixture(scope="session")
def skies(cut_sky, theory):
    """Map-by-map skies at τ = 0.08, away from the fiducial."""
    return cut_sky.measure(theory.interpolate(0.08), 20000, seed=2)


@pytest.fixture(scope="session")
def small(made_once, theory_file, theory, cut_sky):
    """A folder in which the analysis support.SMALL has been run. Tests that change it take a copy."""

    def build(folder):
        whole = replace(cut_sky.geometry, temperature_mask=np.ones(192, bool), polarisation_mask=np.ones(192, bool))
        noise = [
            from_spectrum(white_spectrum(level, 11), whole.polarisation_mask, whole.window[1]) for level in (70, 100)
        ]
        t, *polarised = draw_skies(theory.fiducial, whole, noise, 1, np.random.default_rng(3))
        for name, qu in zip("ab", polarised, strict=True):
            np.save(folder / f"{name}.npy", np.vstack([t, qu.reshape(2, -1)]))
        (folder / "taumpi.toml").write_text(SMALL)
        (folder / "run").mkdir(exist_ok=True)
        shutil.copy(theory_file, folder / "run")
        run(folder, "tau-run", "--until", "scan")

    return made_once("small", build)


@pytest.fixture(scope="session")
def mock(made_once, theory_file):
    """The quick mock, run as far as the spectra of 100x143. Its variants are only in variants.toml."""

    def build(folder):
        run(folder, "tau-mock", ".", "--quick", ranks=2)
        shutil.copy(config := folder / "taumpi.toml", folder / "variants.toml")
        config.write_text(config.read_text().partition("[variants.")[0])
        (folder / "run").mkdir(exist_ok=True)
        shutil.copy(theory_file, folder / "run")
        run(folder, "tau-run", "--pair", "100x143", "--until", "spectra")

    return made_once("mock", build)


@pytest.fixture
def undrawn(monkeypatch):
    """Reports made in this process build their figures and do not render them, which is most of their time."""
    monkeypatch.setattr(Page, "figure", lambda page, title, figure, caption, name=None: page._heading(title, name, {}))


@pytest.fixture
def lab(tmp_path, theory_file, theory):
    return Lab(tmp_path, theory_file, theory, seed=0)
