"""Shared draws, against the plain sum that they rearrange."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from taumpi.likelihoods.delfi import validation_samples
from taumpi.sky.harmonics import mode_ells
from taumpi.spectra import amplitudes
from taumpi.spectra.normals import unit_normals
from taumpi.spectra.shared_draws import SharedSky, Theories, spectra_along_tau
from taumpi.spectra.sharing import DISTINCT, Sharing, group_count
from taumpi.spectra.simulation import build_simulator

BAND_LIMIT = 11
COUNT = 50


def plain_modes(modes, cl, normals, noise):
    """Return a = R √C g + n, as (mode, realisation) by slot, at one theory and in float64."""
    tt, te, ee, bb = (cl[name][mode_ells(BAND_LIMIT)] for name in ("TT", "TE", "EE", "BB"))
    t = te / ee**0.5 * normals["E"] + (tt - te**2 / ee) ** 0.5 * normals["T"]
    polarised = np.hstack([ee**0.5 * normals["E"], bb**0.5 * normals["B"]])
    of_sky = {slot: response @ (t if slot == "T" else polarised).T for slot, response in modes.response.items()}
    return {slot: of_sky[slot] + noise[slot].T for slot in of_sky}


def worst_error(cut_sky, theory):
    """Return the largest difference between the two, in the spectra's own scatter."""
    modes, unmixing = cut_sky.estimator.modes, cut_sky.estimator.unmixing
    simulator = build_simulator(modes, unmixing, theory.fiducial)
    rng = np.random.default_rng(1)
    scaled = {slot: rng.normal(0, 0.0 if slot == "T" else 0.3, (COUNT, 60)) for slot in simulator.slots}
    theories = Theories({name: cl[:, : BAND_LIMIT + 1] for name, cl in theory.spectra.items()})
    sky = SharedSky(theories, COUNT, np.random.default_rng(2))
    found = spectra_along_tau({slot: sky.seen_in(simulator, slot, scaled[slot]) for slot in scaled}, unmixing)

    streams = zip("TEB", np.random.default_rng(2).spawn(3), strict=True)
    normals = {name: unit_normals(COUNT, len(mode_ells(BAND_LIMIT)), stream) for name, stream in streams}
    noise = {slot: scaled[slot] * simulator.scale_of(slot) for slot in scaled}
    errors = []
    for point in range(len(theory.tau)):
        plain = plain_modes(modes, theory.at(point), normals, noise)
        for name, expected in unmixing.estimate(plain, plain).items():
            errors.append(np.abs((found[name][point] - expected) / expected.std(axis=0)).max())
    return max(errors)


def test_each_realisation_is_the_plain_sum_at_every_tau(cut_sky, theory):
    assert worst_error(cut_sky, theory) < 0.01


def test_too_few_curves_would_show(cut_sky, theory, monkeypatch):
    monkeypatch.setattr(amplitudes, "TOLERANCE", 0.03)
    assert worst_error(cut_sky, theory) > 0.03


def test_lensing_makes_few_bands_and_a_field_with_no_power_none(theory):
    spectra = {name: cl[:, :48] for name, cl in theory.spectra.items()}
    found = amplitudes.polarised_amplitudes(spectra)
    assert sum(band.normals == "B" for band in found.bands) < 46 / 3  # of its multipoles
    assert found.curves.shape[1] < 25
    without_b = amplitudes.polarised_amplitudes(spectra | {"BB": 0 * spectra["BB"]})
    assert {band.normals for band in without_b.bands} == {"E"}


@given(st.integers(1, 200), st.integers(20, 3000), st.floats(0.01, 1))
def test_delfi_gets_as_many_distinct_realisations_as_there_are(taus, realisations, share):
    sharing = Sharing(taus, realisations, group_count(taus, realisations))
    count = max(1, round(share * realisations))
    places, origins = sharing.spread(count)
    assert all(len(set(row)) == count for row in places.tolist())
    most = sum(min(len(sharing.points(group)) * count, realisations) for group in range(sharing.groups))
    assert len(np.unique(origins)) == most
    assert sharing.groups * realisations >= min(DISTINCT, taus * realisations)


@pytest.mark.parametrize("residuals", [0, 70])
def test_no_realisation_both_trains_and_validates(residuals):
    _, origins = Sharing(30, 100, 3, residuals).spread(60)
    validates = validation_samples(origins, np.random.default_rng(0))
    assert not set(origins[validates].tolist()) & set(origins[~validates].tolist())
    assert validates.mean() == pytest.approx(0.1, abs=0.02)
