"""The search of the whole prior: for a first foothold, and later for modes that no region holds."""

import math

import numpy as np

from cosmobambi.engine.active.acquisition import with_fast_variations
from cosmobambi.engine.active.atlas import Atlas
from cosmobambi.engine.active.modes import cloud_in
from cosmobambi.engine.active.region import Region, cloud_size, first_beta
from cosmobambi.engine.active.space import Known, Space
from cosmobambi.engine.active.surprise import summits, surprises
from cosmobambi.engine.arrays import Array, Indices
from cosmobambi.engine.calls import Calls, Kind
from cosmobambi.engine.frame import Frame

_PROBE_SIZE = 0.15  # of the distance to the nearest known mode

Probe = tuple[Region, list[Array]]
"""A new region, and the groups of points that are its first calls."""


def n_quadratic(n_dim: int) -> int:
    return (n_dim + 1) * (n_dim + 2) // 2


class Scout:
    def __init__(self, space: Space, prior_points: Array) -> None:
        self._space = space
        self._points = space.working(prior_points)
        self._frame = Frame.of(self._points)
        self._n_surveyed = 0
        self._probes: list[tuple[Array, float]] = []
        """Where each began, and how far that was from the nearest mode then known."""

    @property
    def _usual_size(self) -> int:
        """Where calls come with fast variations, each brings several points and the slow ones are dear."""
        n_slow = self._space.n_slow_dim
        per_dimension = 6 if len(self._space.problem.fast) else 32
        return max(math.ceil(1.6 * n_quadratic(n_slow)), per_dimension * max(n_slow, 2))

    def first_survey_size(self, inherited: Calls) -> int:
        """Less the share of the prior that an earlier run's calls span."""
        if inherited.are(Kind.SLOW).sum() < self._usual_size:
            return self._usual_size
        t = self._space.working(inherited.x)
        spanned = ((self._points >= t.min(axis=0)) & (self._points <= t.max(axis=0))).all(axis=1)
        return math.ceil((1 - spanned.mean()) * self._usual_size)

    def survey(self, rng: np.random.Generator, total: int) -> list[Array]:
        """The next points of the Sobol sequence, until `total` have been called."""
        points = self._points[self._n_surveyed : total]
        self._n_surveyed += len(points)
        return with_fast_variations(rng, self._space, self._frame, points)

    def foothold(self, rng: np.random.Generator, known: Known) -> list[Array]:
        """More calls while too few say anything: most of the prior is zero or flat, or all that was seen is."""
        found = known[known.informative]
        is_flat = not len(found) or (len(found) == len(known) and np.ptp(found.log_l) == 0)
        if is_flat:
            limit = len(self._points) if not len(found) else 10 * self._usual_size
            return self.survey(rng, min(2 * self._n_surveyed + 8, limit))
        if len(found) >= min(n_quadratic(self._space.n_slow_dim) + 4, self._usual_size // 2):
            return []
        if len(known) > 10 * len(self._points):
            return []
        z = self._frame.whiten(known.t)
        best = self._frame.whiten(found.t[np.argsort(-found.log_l)[:4]])
        room = np.median([np.sort(np.linalg.norm(z - each, axis=1))[3] for each in best])
        frame = Frame(found.t[0], self._frame.root * room / np.sqrt(z.shape[1]) * 2)
        cloud = cloud_in(rng, self._space, frame, self._frame.colour(best))
        return with_fast_variations(rng, self._space, frame, np.unique(cloud[: 8 + 2 * z.shape[1]], axis=0))

    def first_region(self, known: Known) -> Region:
        n_dim, found = known.t.shape[1], known[known.informative]
        cloud = self._points[-cloud_size(n_dim) :].copy()
        seeds = found.t[-len(cloud) // 4 :]
        cloud[: len(seeds)] = seeds
        return Region(cloud, Frame.of(cloud), first_beta(found.log_l, n_dim))

    def wider_survey(self, rng: np.random.Generator, atlas: Atlas, known: Known) -> list[Array]:
        """A surface that has shown two modes, or a floor that could hide one, is searched far more closely."""
        n_modes = len(atlas.regions)
        if n_modes == 1 and known.at_most.mean() < 0.1:
            return []
        scale = 0.25 if len(self._space.problem.fast) else 1
        return self.survey(rng, int(scale * max(200 * self._space.n_slow_dim, 120 * n_modes)))

    def probes(self, rng: np.random.Generator, atlas: Atlas, known: Known) -> list[Probe]:
        """At the calls that the known modes explain worst, until several probes have found nothing."""
        patience = 1 + (not len(self._space.problem.fast)) + 2 * (len(atlas.regions) - 1)
        most = min(len(atlas.regions), patience - len(self._failed(atlas)))
        if most <= 0:
            return []
        known = known[known.informative]
        return self.probes_at(rng, atlas, known.t[self._suspects(atlas, known)], most)

    def probes_at(self, rng: np.random.Generator, atlas: Atlas, starts: Array, most: int = 4) -> list[Probe]:
        """At the first of these points that lie apart from one another and from probes that have failed."""
        centres = self._frame.whiten(np.array([region.frame.centre for region in atlas.regions]))
        taken = self._failed(atlas)
        started: list[Probe] = []
        for start, z in zip(starts, self._frame.whiten(starts), strict=True):
            if len(started) < most and all(np.linalg.norm(z - other) > room / 2 for other, room in taken):
                taken.append((z, float(np.linalg.norm(centres - z, axis=1).min())))
                self._probes.append(taken[-1])
                started.append(self._probe(rng, start))
        return started

    def _failed(self, atlas: Atlas) -> list[tuple[Array, float]]:
        alive = {region.probe for region in atlas.regions}
        return [probe for number, probe in enumerate(self._probes) if number not in alive]

    def _suspects(self, atlas: Atlas, known: Known) -> Indices:
        owners, scores = atlas.cells.owners(known.t), np.zeros(len(known))
        for index, region in enumerate(atlas.regions):
            scores[owners == index] = surprises(region.fit.lesson, known[owners == index])
        surprising = np.argsort(-scores, kind="stable")[: int(np.sum(scores > 1))]
        if len(atlas.regions) == 1:
            return surprising
        # After the wider survey the calls are dense enough for their own summits to mean something.
        remoteness = np.min([region.frame.distance2(known.t) for region in atlas.regions], axis=0)
        strays = np.flatnonzero(
            summits(self._frame.whiten(known.t), known.log_l) & (remoteness > 20 + 4 * known.t.shape[1])
        )
        return np.concatenate([strays[np.argsort(-known.log_l[strays], kind="stable")], surprising])

    def _probe(self, rng: np.random.Generator, start: Array) -> Probe:
        """Enough calls close around `start` to fix a quadratic, which then points to the top of its hill."""
        frame = Frame(start, self._frame.root * _PROBE_SIZE * self._probes[-1][1] / np.sqrt(len(start)))
        cloud = cloud_in(rng, self._space, frame, start[None])
        points = np.unique(cloud[: math.ceil(1.2 * n_quadratic(self._space.n_slow_dim)) + 2], axis=0)
        region = Region(cloud, frame, beta=1.0, probe=len(self._probes) - 1)
        return region, with_fast_variations(rng, self._space, frame, points)
