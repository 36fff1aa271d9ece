"""The verdict on a likelihood, from ranks whose calibration is known."""

import numpy as np
import pytest
from scipy.special import ndtr

from taumpi.inference.criteria import judge
from taumpi.inference.validation import calibrate, verdict


def judged(skies, *, seed=0, scatter=1.0, bias=0.0, noises=0, from_noise=0.0):
    """A share `from_noise` of each sky's variance comes from its noise simulation."""
    rng = np.random.default_rng(seed)
    reused = rng.standard_normal(noises or skies)[np.arange(skies) % (noises or skies)]
    pulls = np.sqrt(1 - from_noise) * rng.standard_normal((2, skies)) + np.sqrt(from_noise) * reused
    fixed, prior = ndtr(bias + scatter * pulls)
    return judge(np.array([0.06]), fixed[None], prior, noises)


def share(word, *arguments, **options):
    return np.mean([judged(*arguments, seed=seed, **options).word == word for seed in range(100)])


def test_a_right_likelihood_is_calibrated_once_there_are_skies_enough():
    assert share("calibrated", 3000) > 0.95 and share("undecided", 100) > 0.95 and share("miscalibrated", 300) <= 0.02


@pytest.mark.parametrize("fault", [{"scatter": 1.24}, {"scatter": 0.8}, {"bias": 0.3}])  # the first covers 58%
def test_a_wrong_one_is_never_calibrated(fault):
    assert share("calibrated", 500, **fault) == 0 and share("miscalibrated", 2000, **fault) > 0.95


def test_the_skies_asked_for_settle_it():
    settled = [judged(200 + judged(200, seed=seed).more_skies, seed=seed).word == "calibrated" for seed in range(50)]
    assert np.mean(settled) > 0.7 and "more skies" in str(judged(200))


def test_reused_noise_counts_for_less():
    reused = judged(20000, noises=40, from_noise=0.9)
    assert reused.word == "undecided" and reused.effective_skies < 100 and reused.more_noise_simulations > 100
    assert share("miscalibrated", 5000, noises=40, from_noise=0.9) <= 0.03
    assert judged(20000, noises=40).word == "calibrated" and judged(20000, noises=10).word == "undecided"


def test_summaries_alone_give_the_same_verdict():
    for scatter, word in ((1, "calibrated"), (1.3, "NOT calibrated: miscalibrated")):
        ranks = ndtr(scatter * np.random.default_rng(0).standard_normal(3000))
        assert verdict([calibrate(0.06, ranks, ranks, ranks)], np.linspace(0, 1, 3000)).startswith(word)
        assert bool(calibrate(0.06, ranks, ranks, ranks).faults()) == (scatter > 1)
