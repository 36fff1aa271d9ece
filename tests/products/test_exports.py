"""SimLow as Cobaya's own class reads it."""

import numpy as np

import taumpi
from taumpi.inference.scan import posteriors


def test_the_exported_table_gives_simlow_through_cobayas_class(small, theory):
    from cobaya.likelihoods.planck_2018_lowl.EE import EE

    theirs, ell = EE(packages_path=str(small / "run/pairs/axb/simlow.cobaya")), np.arange(129)
    ours = taumpi.load_likelihood(small / "run/pairs/axb/simlow.h5")
    curves = np.array(
        [
            [theirs.log_likelihood(cl * ell * (ell + 1) / (2 * np.pi)), ours.log_likelihood({"ee": cl})]
            for cl in theory.spectra["EE"]
        ]
    ).T
    through_cobaya, direct = (posteriors(theory.tau, curve[None]) for curve in curves)
    np.testing.assert_allclose([through_cobaya.mean, through_cobaya.std], [direct.mean, direct.std], atol=1e-4)
