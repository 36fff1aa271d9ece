import numpy as np
import pytest
from scipy.optimize import minimize
from textbook import unit_covariances

from taumpi.noise import models
from taumpi.noise.components import Components
from taumpi.noise.fit import fit_noise, large_scale_modes, reduced_chi2
from taumpi.noise.learnt import fit_components, learn_noise
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window

MASK, WINDOW = galactic_mask(4, 0.6), cosine_window(4, 11)


@pytest.fixture(scope="module")
def known():
    """N₀, N₁, Y, Ψ and M. Ψ is indefinite, β is negative, and M is nearly singular."""
    rng, modes = np.random.default_rng(1), large_scale_modes(MASK, 4)
    base = models.from_spectrum(0.001 + 0.02 / np.arange(1, 13), MASK, WINDOW[1])
    extra = models.from_variance(rng.uniform(0.001, 0.005, 768) * np.array([[1], [0], [1]]), MASK, WINDOW[1])
    psi = np.diag(rng.uniform(-0.001, 0.02, 42))
    return base, extra, modes, psi, 1.8 * base - 0.3 * extra + modes @ psi @ modes.T


def test_recovers_known_parameters_whatever_the_regularisation(known):
    base, extra, modes, psi, covariance = known
    mean = modes @ np.linspace(-0.1, 0.1, 42)
    for regularisation in (0.002, 0.05):
        fit = fit_noise(mean, covariance + np.outer(mean, mean), base, extra, modes, regularisation=regularisation)
        np.testing.assert_allclose([fit.alpha, fit.beta], [1.8, -0.3], rtol=1e-6)
        np.testing.assert_allclose(fit.psi, psi, atol=1e-8)
        np.testing.assert_allclose(fit.mean_template, mean, atol=1e-8)
    draws = np.random.default_rng(2).standard_normal((400, (root := models.square_root(covariance)).shape[1])) @ root.T
    chi2 = reduced_chi2(fit, draws)
    assert abs(chi2.mean() - 1) < 4 * chi2.std() / 20


@pytest.mark.parametrize("with_extra", [True, False])
def test_agrees_with_a_brute_force_optimiser(with_extra):
    rng = np.random.default_rng(3)
    base, extra = (np.cov(rng.standard_normal((10, 40))) for _ in range(2))
    modes, upper = rng.standard_normal((10, 2)), np.triu_indices(2)
    draws = rng.multivariate_normal(np.zeros(10), 2 * base + 0.7 * extra + modes @ modes.T, 300)
    sample = draws.T @ draws / 300

    def action(p):
        model = p[0] * base + p[1] * extra * with_extra + modes @ np.array([[p[2], p[3]], [p[3], p[4]]]) @ modes.T
        return np.trace(np.linalg.solve(model, sample)) + np.linalg.slogdet(model)[1] + p[1] ** 2 * (not with_extra)

    best = minimize(
        action, [2, 0.5, 1, 0, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12, "maxfev": 9999}
    ).x
    fit = fit_noise(
        draws.mean(axis=0), sample, base, extra if with_extra else None, modes, regularisation=0, subtract_mean=False
    )
    np.testing.assert_allclose([fit.alpha, fit.beta, *fit.psi[upper]], best, atol=1e-3)
    assert not fit.mean_template.any()


def test_the_learnt_fit_recovers_a_spectrum_that_the_base_lacks():
    components = Components.on(MASK, WINDOW[1], [models.from_spectrum(np.full(12, 1e-3), MASK, WINDOW[1])])
    units = unit_covariances(4, WINDOW, np.concatenate([MASK & False, MASK, MASK]))
    truth = sum(
        {"EE": 0.3 / ell**3, "BB": 1e-3 + (ell == 3)}.get(name, 0) * unit for (name, ell), unit in units.items()
    )
    found = fit_components(components, models.square_root(truth), 10**9, 1e-5)[1]
    weights = np.linalg.solve(truth + 1e-5 * np.eye(len(truth)), components.up_to(9))
    np.testing.assert_allclose(*(np.diag(weights.T @ m @ weights) for m in (found, truth)), rtol=0.01)


def test_weights_from_a_finite_sample_keep_their_promise(known):
    """Weights trust a fit's quiet directions. The true variance of the weighted modes must be what the fit says."""
    base, extra, modes, _, covariance = known
    root, rng, ratios = models.square_root(covariance), np.random.default_rng(4), []
    for _ in range(10):
        x = rng.standard_normal((110, root.shape[1])) @ root.T
        moments, components = (x.mean(axis=0), x.T @ x / len(x)), Components.on(MASK, WINDOW[1], [base, extra])
        fits = (
            learn_noise(*moments, [x], len(x), components, regularisation=0.02),
            fit_noise(*moments, base, extra, modes, regularisation=0.02),
        )
        for fit in fits:
            weights = np.linalg.solve(fit.covariance + 4e-4 * np.eye(len(base)), modes)
            ratios.append(
                np.trace(np.linalg.solve(*(weights.T @ m @ weights for m in (fit.covariance, covariance)))) / 42
            )
    learnt, paper = np.reshape(ratios, (-1, 2)).mean(axis=0)
    assert learnt == pytest.approx(1, abs=0.1) and paper == pytest.approx(110 / (110 - 43), rel=0.15)
