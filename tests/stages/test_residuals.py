"""The user's simulations as the noise, on MOCK maps at Nside 4 that have a heavy-tailed systematic in common."""

import numpy as np
import pytest
from lab import ELL, Lab, both, power, white

from taumpi.errors import UserError
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product

RED = 4e-3 * (ELL / 4) ** -2.5
RESIDUALS = {"sky.polarisation_mask.galactic_fsky": 0.8, "simulations.noise": "residuals"}
SIMLOW = {"likelihoods.simlow.method": "simlow", "simulations.realisations": 3000}

pytestmark = pytest.mark.filterwarnings("ignore::taumpi.TrustWarning")


def noise_maps(lab, count):
    """Return each map's noise, (simulation, 2, pixel)."""
    common = np.array([lab.field(RED) * np.sqrt(6 / lab.rng.chisquare(8)) for _ in range(count)])
    return {name: common + np.array([lab.field(power(60)) for _ in range(count)]) for name in "AB"}


def given(simulations, count=None):
    return {f"maps.{name}.noise.simulations": stack[:count] for name, stack in simulations.items()}


@pytest.fixture(scope="module")
def mock(tmp_path_factory, theory_file, theory):
    """A lab, 600 simulations, 500 fresh skies, and an analysis of the first of those."""
    lab = Lab(tmp_path_factory.mktemp("residuals"), theory_file, theory, seed=0, nside=4)
    simulations = noise_maps(lab, 600)
    cmb = np.array([lab.sky() for _ in range(500)])
    skies = {name: cmb + noise for name, noise in noise_maps(lab, 500).items()}
    data = {name: stack[0] for name, stack in skies.items()}
    return lab, simulations, skies, data, lab.analyse(data, given(simulations) | RESIDUALS | SIMLOW)


def test_the_systematic_biases_the_gaussian_model_and_not_the_residuals(mock):
    *_, skies, _, outcome = mock
    gaussian, simlow = (outcome.analysis.apply(skies, likelihood=name) for name in ("low", "simlow"))
    assert gaussian.mean.mean() - 0.06 > 0.5 * gaussian.std.mean()
    assert abs(simlow.mean.mean() - 0.06) < 0.2 * simlow.std.mean()


def test_only_simulations_that_the_weights_have_not_seen_are_taken(mock):
    """The mean spectrum must be the theory's plus that of the held-out half, computed here from the maps."""
    _, simulations, _, _, outcome = mock
    assert outcome.product("noise/A")["fitted"] == 300
    estimator = layouts.ESTIMATOR.unpack(outcome.product("pairs/AxB/estimator"))
    modes = []
    for name, stack in simulations.items():
        on_mask = stack[:, :, estimator.geometry.polarisation_mask].reshape(600, -1)
        modes.append(estimator.weigh(name, None, on_mask[300:] - on_mask[:300].mean(axis=0)))
    of_residuals = estimator.unmixing.estimate(*modes)["EE"].mean(axis=0)

    product = outcome.product("pairs/AxB/simulations")
    assert product["residuals"] == 300
    drawn = product["EE"][10]  # at the fiducial
    expected = outcome.product("theory")["fiducial"]["EE"][2:8] + of_residuals
    expected += estimator.unmixing.split(estimator.unmixing.solve(estimator.unmixing.rest))["EE"]
    assert np.abs((drawn.mean(axis=0) - expected) / drawn.std(axis=0)).max() < 4 / np.sqrt(len(drawn))


def test_a_check_bears_only_on_the_likelihoods_whose_noise_it_assumed(mock):
    *_, outcome = mock
    assert "shared_simulations" in outcome.failed
    # One amplitude for the whole systematic correlates the multipoles, and only draws with the residuals show that.
    assert outcome.posteriors["simlow"].failed_checks == ["correlation"]
    (check,) = (check for check in outcome.analysis.checks() if check.name == "shared_simulations")
    assert check.kinds == ["momento"]


def test_data_that_the_residuals_do_not_describe_still_fail(mock):
    lab, _, skies, _, outcome = mock
    noisier = {name: stack[1:2] + lab.field(power(200)) for name, stack in skies.items()}
    assert "difference" in outcome.analysis.apply(noisier, likelihood="simlow", check=True).failed_checks[0]


def test_too_few_fail_the_verdict_and_far_too_few_are_refused(mock):
    lab, simulations, _, data, _ = mock
    few = given(simulations, 120) | RESIDUALS | SIMLOW | {"simulations.realisations": 300}
    outcome = lab.analyse(data, few | both(noise__hold_out=40) | {"simulations.draws": "independent"})
    assert "residuals" in outcome.posteriors["simlow"].failed_checks and "residuals" not in outcome.failed
    assert any("40 residuals, which are too few" in warning for warning in outcome.analysis.warnings)
    assert read_product(outcome.analysis.output / "pairs/AxB/simulations.h5")["groups"] == 39

    with pytest.raises(UserError, match=r"too few simulations.* A holds out 0 of 120"):
        lab.analyse(data, few | both(noise__hold_out=0))
    with pytest.raises(UserError, match=r"needs noise\.simulations for every map, and maps\.A has none"):
        lab.analyse(data, white(60) | RESIDUALS | SIMLOW)
