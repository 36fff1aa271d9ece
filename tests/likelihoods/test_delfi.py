import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, PchipInterpolator

from taumpi.likelihoods import on_tensorflow, training
from taumpi.likelihoods.backpropagation import Gradient
from taumpi.likelihoods.compression import variance_gamma, variance_gamma_scores
from taumpi.likelihoods.delfi import Schedule
from taumpi.likelihoods.flow import Architecture, Flow
from taumpi.likelihoods.marginals import SCORES, Marginals, fit_marginals
from taumpi.stages.train.settings import Training


@pytest.mark.parametrize(("ell", "spectra"), [(2, (1, 1.5, 2)), (7, (-0.8, 1, 1)), (29, (0.1, 2, 1)), (3, (2, 2, 2))])
def test_variance_gamma_is_normalised_and_has_the_right_moments(ell, spectra):
    cross, first, second = spectra
    moments = [
        quad(
            lambda x, n=n: x**n * np.exp(variance_gamma(np.array(x), ell, *spectra)),
            -30,
            60,
            points=[0, cross],
            limit=200,
        )[0]
        for n in range(3)
    ]
    np.testing.assert_allclose(moments, [1, cross, cross**2 + (cross**2 + first * second) / (2 * ell + 1)], rtol=1e-5)


def test_scores_average_zero_at_the_fiducial(theory):
    rng, cl = np.random.default_rng(0), {name: values[4] for name, values in theory.fiducial.items()}
    t, e = rng.multivariate_normal([0, 0], [[cl["TT"], cl["TE"]], [cl["TE"], cl["EE"]]], (9, 40000)).transpose(2, 0, 1)
    a, b = (e + rng.normal(0, np.sqrt(level), e.shape) for level in (0.01, 0.02))
    compress = variance_gamma_scores(theory, np.array([[0.01] * 3, [0.02] * 3]), ["TT", "TE", "EE"], np.array([4]))
    scores = compress(np.mean([t * t, t * (a + b) / 2, a * b], axis=1).T)
    assert np.abs(scores.mean(axis=0) / scores.std(axis=0)).max() < 4 / 200


def random_flow(mades, dimensions):
    architecture, rng = Architecture(mades, 2, 8), np.random.default_rng(1)
    return Flow(architecture, rng.normal(0, 0.25, architecture.initial_weights(dimensions, rng).shape))


def test_a_made_is_autoregressive():
    flow, x = random_flow(1, 4), np.array([0.3, -0.2, 0.5, 0.1])
    moved, log_jacobian = flow.transform(np.vstack([x, x + 1e-6 * np.eye(4)]), np.full(5, 0.4))
    jacobian = (moved[1:] - moved[0]).T[::-1] / 1e-6
    assert np.abs(np.triu(jacobian, 1)).max() < 1e-8 < np.abs(jacobian[np.tril_indices(4)]).min()
    assert np.log(jacobian.diagonal()).sum() == pytest.approx(log_jacobian[0], abs=1e-5)


def test_tensorflow_trains_without_tf32_and_leaves_the_callers_setting():
    is_enabled = on_tensorflow.tf.config.experimental.tensor_float_32_execution_enabled
    adam = on_tensorflow.Adam(Architecture(1, 1, 2), np.zeros(3, "f4"), 0, None)
    adam._epoch = lambda steps, state, *_: (steps, state, is_enabled())
    assert is_enabled()
    enabled_in_the_epoch, _ = adam.epoch(np.zeros((1, 1, 2)), 0.1, 0.1)
    assert not enabled_in_the_epoch and is_enabled()


def test_a_flow_is_normalised_and_equal_in_tensorflow():
    flow, axis = random_flow(3, 2), np.linspace(-25, 25, 501)
    points = np.column_stack([np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2), np.full(501**2, -0.7)])
    density = flow.log_density(points[:, :2], points[:, 2])
    assert np.exp(density).sum() * 0.1**2 == pytest.approx(1, abs=1e-3)
    twin = on_tensorflow.log_density(
        flow.architecture, flow.weights.astype("f4"), on_tensorflow.tf.constant(points[::97], "float32")
    )
    np.testing.assert_allclose(twin, density[::97], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("shape", "dimensions"), [((1, 1, 3), 1), ((3, 2, 7), 4), ((2, 3, 3), 5)])
def test_the_gradient_is_that_of_the_flow(shape, dimensions):
    architecture, rng = Architecture(*shape), np.random.default_rng(5)
    weights = rng.normal(0, 0.3, architecture.initial_weights(dimensions, rng).shape)
    samples, gradient = rng.normal(size=(20, dimensions + 1)), Gradient(architecture, dimensions, 20, float)

    def plain(weights):
        return -Flow(architecture, weights).log_density(samples[:, :-1], samples[:, -1]).mean()

    assert gradient(weights, samples)[0] == pytest.approx(plain(weights))
    dropped = 1.25 * (rng.random((*shape, 20)) < 0.8)
    for kept, loss in ((None, plain), (dropped, lambda weights: gradient(weights, samples, dropped)[0])):
        numerical = [(loss(weights + step) - loss(weights - step)) / 2e-6 for step in 1e-6 * np.eye(len(weights))]
        np.testing.assert_allclose(gradient(weights, samples, kept)[1], numerical, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dropout", [0, 0.02])
def test_learns_a_known_density(dropout):
    context, first, second = np.random.default_rng(2).standard_normal((3, 30000))
    x = context + 0.5 * first
    samples = np.column_stack([x, np.sin(x) + 0.3 * second, context])
    truth = stats.norm.logpdf(first) + stats.norm.logpdf(second) - np.log(0.15)
    schedule = Schedule(**dict(Training(batch=128, learning_rate=5e-3, dropout=dropout)))
    network = training.train(Architecture(2, 2, 24), samples, schedule, np.random.default_rng(3))
    assert not network.diverged
    assert (
        abs(np.mean(truth - network.flow.log_density(samples[:, :2], context))) < 0.03
    )  # the untrained flow loses 1.8


def test_marginals_make_a_skewed_family_normal_and_keep_probability():
    tau, rng = np.linspace(0.02, 0.2, 30), np.random.default_rng(4)
    scale = (tau**2 + 0.001)[:, None]
    samples = scale[..., None] * rng.gamma(4, size=(30, 4000, 1))
    marginals = fit_marginals(tau, samples, 4 * scale)
    for index in (0, 12, 29):
        assert stats.kstest(marginals(index, samples[index])[0][:, 0], "norm").statistic < 0.03
        x = scale[index] * np.linspace(-20, 100, 24001)
        z, log_jacobian = marginals(index, x[:, None])
        assert np.trapezoid(stats.norm.pdf(z[:, 0]) * np.exp(log_jacobian), x) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("is_smooth", [True, False])
def test_the_marginals_curves_are_scipys(is_smooth):
    knots = np.array([-2, -1.2, -0.5, 0, 0.6, 1.1, 1.9] if is_smooth else [-2, -1.95, -0.1, 0, 0.05, 2, 2.1])
    padded = np.concatenate([[2 * knots[0] - knots[1]], knots, [2 * knots[-1] - knots[-2]]])
    monotonic = PchipInterpolator(padded, np.linspace(-3.2, 3.2, 9))
    curve = CubicSpline(knots, SCORES, bc_type="natural") if is_smooth else monotonic
    z = np.linspace(knots[0], knots[-1], 200)
    found, log_jacobian = Marginals(np.zeros((1, 1)), np.ones((1, 1)), knots[None, None])(0, np.sinh(z)[:, None])
    np.testing.assert_allclose([found[:, 0], np.exp(log_jacobian)], [curve(z), curve(z, 1) / np.cosh(z)], atol=1e-10)
