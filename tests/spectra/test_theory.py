import numpy as np
import pytest

from taumpi.spectra.theory import SPECTRA, Cosmology


def test_theory_between_lensed_calls_matches_camb(theory):
    direct = dict(zip(SPECTRA, Cosmology(1.870, {}).spectra(0.135, lensed=True), strict=True))
    found = theory.at(int(np.flatnonzero(theory.tau == 0.135)[0]))
    for name, tolerance in {"TT": 1e-3, "EE": 2e-3, "BB": 1e-2}.items():
        np.testing.assert_allclose(found[name][2:48], direct[name][2:48], rtol=tolerance)
    assert theory.z_re[theory.tau == 0.055] == pytest.approx(7.8, abs=0.1)  # Planck 2018 has 7.7 at τ = 0.054
