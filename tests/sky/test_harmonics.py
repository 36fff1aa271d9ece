import numpy as np
from scipy.special import eval_legendre

from taumpi.sky import harmonics as sky


def test_real_harmonics_obey_the_addition_theorem():
    modes = sky.harmonics("T", np.ones(192, bool), np.ones(8))[:, sky.modes_of(5)]
    cosines = sky.directions(4) @ sky.directions(4).T
    np.testing.assert_allclose(modes @ modes.T, 11 / (4 * np.pi) * eval_legendre(5, cosines), atol=1e-12)
