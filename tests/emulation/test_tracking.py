"""The cloud that follows an emulated posterior, on Gaussians whose mean and covariance are known."""

import numpy as np
import pytest
from scipy import stats

from cosmobambi.core.priors import Uniform
from cosmobambi.core.problem import Parameter, Problem
from cosmobambi.core.space import Space
from cosmobambi.emulation.tracking import Cloud, Tracker, n_particles
from cosmobambi.evidence.climb import Ascent, peak_axes


def unit_box(n_dim):
    parameters = tuple(Parameter(f"x{i}", Uniform(0.0, 1.0)) for i in range(n_dim))
    return Space(Problem(parameters=parameters, log_likelihood=sum))


class Peak:
    """A correlated Gaussian whose widths span two decades, and which counts its calls."""

    def __init__(self, rng, n_dim):
        rotation = stats.ortho_group.rvs(n_dim, random_state=rng)
        self.root = np.geomspace(3e-4, 3e-2, n_dim)[:, None] * rotation * np.geomspace(0.3, 1, n_dim)
        self.centre, self.n_calls = rng.uniform(0.3, 0.7, n_dim), 0

    def whitened(self, t):
        return np.linalg.solve(self.root, (t - self.centre).T).T

    def __call__(self, t):
        self.n_calls += len(t)
        return -np.sum(self.whitened(t) ** 2, axis=1) / 2


def from_the_prior(rng, log_l, n_dim, is_unsure=False):
    prior = rng.random((4000, n_dim))
    tracker = Tracker(unit_box(n_dim), prior)
    start = Cloud(prior[: n_particles(n_dim)], np.empty(0))
    return tracker, tracker.follow(rng, log_l, start, 1.0, lambda _: is_unsure)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_dim", "most_calls"), [(2, 600), (7, 1000), (39, 6000)])
def test_a_peak_is_found_and_followed_in_few_calls(n_dim, most_calls, seed):
    rng = np.random.default_rng(seed)
    peak = Peak(rng, n_dim)
    tracker, cloud = from_the_prior(rng, peak, n_dim)
    assert peak.n_calls < most_calls
    peak.centre, peak.n_calls = peak.centre + 8 * peak.root[:, 0], 0
    cloud = tracker.follow(rng, peak, cloud, 1.0)
    z = peak.whitened(cloud.t)
    assert cloud.is_settled and peak.n_calls < most_calls / 2 + 300
    assert z.mean(axis=0) == pytest.approx(0, abs=0.35)
    assert z.std(axis=0) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_a_climb_that_stalls_at_a_cliff_is_left_for_cooling_whose_effort_is_bounded(seed):
    rng = np.random.default_rng(seed)
    peak = Peak(rng, 7)

    def cut_off(t):
        return np.where(peak.whitened(t).sum(axis=1) > 30, peak(t), -np.inf)

    tracker, cloud = from_the_prior(rng, cut_off, 7, is_unsure=True)
    assert not cloud.is_settled and peak.n_calls < 8000
    cloud = tracker.follow(rng, cut_off, cloud, 1.0)
    assert cloud.is_settled
    assert peak.whitened(cloud.t).mean(axis=0) == pytest.approx(30 / 7, abs=0.7)


@pytest.mark.parametrize("guess", [1e-5, 0.3])
def test_widths_are_measured_far_from_the_top_and_never_exceed_the_priors(guess):
    widths, here = np.array([1e-3, 0.05, np.inf]), np.full(3, 0.5)

    def height(t):
        return -np.sum(((t - 0.45) / widths) ** 2, axis=-1) / 2

    found = peak_axes(unit_box(3), height, Ascent(here, height(here)), guess**2 * np.eye(3))
    assert found.diagonal() == pytest.approx([1e-3, 0.05, 0.3], rel=1e-3)
