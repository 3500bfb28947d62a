"""The regions together: training their networks across ranks, moving their clouds, parting and joining them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosmobambi.engine.active import acquisition
from cosmobambi.engine.active.acquisition import Doubt
from cosmobambi.engine.active.edge import Edge, learn_edge
from cosmobambi.engine.active.ensemble import Ensemble, starting_learners
from cosmobambi.engine.active.floor import Floor
from cosmobambi.engine.active.modes import parted, redundant
from cosmobambi.engine.active.particles import move, tempered_in_cell
from cosmobambi.engine.active.region import Lesson, Region, cloud_power
from cosmobambi.engine.active.space import Known, Space
from cosmobambi.engine.active.surrogate import Cells, Expert, Surrogate
from cosmobambi.engine.active.targets import DropLoss, gaussian_depth
from cosmobambi.engine.active.training import Learner, train
from cosmobambi.engine.arrays import Array
from cosmobambi.engine.evaluator import Evaluator
from cosmobambi.engine.frame import Frame
from cosmobambi.engine.seat import Seat

_WARM_STEPS, _COLD_STEPS = 24, 60
_NEGLIGIBLE = 10.0  # in lnZ


class Atlas:
    def __init__(self, evaluator: Evaluator, space: Space, regions: list[Region]) -> None:
        self.regions = regions
        self.floor = Floor()
        self.doubts: dict[int, Doubt] = {}
        """By the id of a region."""
        self._evaluator, self._space = evaluator, space

    @property
    def surrogate(self) -> Surrogate:
        return Surrogate(tuple(region.trained for region in self.regions), self.floor)

    @property
    def cells(self) -> Cells:
        return Cells(tuple(region.frame for region in self.regions))

    def learn(self, rng: np.random.Generator, known: Known, floor: Floor) -> None:
        """Bring every stale region up to date with the calls."""
        if floor.holds_mass != self.floor.holds_mass or floor.added != self.floor.added:
            self.mark_stale()
        self.floor = floor
        for may_part in (True, False):
            fresh = self._train(rng, known)
            for region in fresh:
                self._settle_cloud(rng, region)
            self._absorb(rng, redundant(self.surrogate, self.regions, fresh))
            if may_part:
                self.regions = [child for each in self.regions for child in self._parts(rng, each, fresh)]
        self._put_to_sleep()

    def mark_stale(self) -> None:
        for region in self.regions:
            region.stale = not region.asleep

    def shares(self) -> Array:
        """Of the evidence, roughly: as if each region were a Gaussian."""
        log_masses = np.array([self._log_mass(region) for region in self.regions])
        return np.exp(log_masses - np.logaddexp.reduce(log_masses))

    def unsettled(self, target_rms: float) -> list[Region]:
        """The regions that need more calls. A slight one may be learned less closely."""
        leeway = np.clip((self.shares() * len(self.regions) + 1e-12) ** -0.5, 1, 4)
        return [
            region
            for region, factor in zip(self.regions, leeway, strict=True)
            if not region.asleep and not _is_settled(region, target_rms * factor)
        ]

    def propose(self, rng: np.random.Generator, region: Region, n: int) -> list[Array]:
        """Groups of points to call. Half the candidates go where the networks' doubt could hide mass."""
        hopeful = tempered_in_cell(region, self.cells, self._index(region), optimism=1.0)
        half = len(region.cloud) // 2
        candidates = np.unique(
            np.vstack([region.cloud[:half], move(rng, self._space, hopeful, region.cloud[half:], 12)]), axis=0
        )
        points = acquisition.choose(rng, self._space, self.doubts[id(region)], candidates, n)
        if region.beta == 1 and not region.trial.edge_holds:
            points = np.unique(np.vstack([points, acquisition.at_edge(region, candidates)]), axis=0)
        region.n_calls += len(points)
        return acquisition.with_fast_variations(rng, self._space, Frame.of(region.cloud), points)

    def assess(self, regions: list[Region], fresh: Known) -> None:
        """Test these regions on the fresh calls in their cells, and cool those that pass."""
        owners = self.cells.owners(fresh.t)
        for region in regions:
            own = fresh[owners == self._index(region)]
            if len(own):
                region.trial = acquisition.put_to_trial(self._space, self.doubts[id(region)], own)
                region.beta = acquisition.next_beta(region, self.doubts[id(region)].lesson)
            region.stale = True
        for region in regions:
            region.frame = Frame.of(region.cloud)

    def adopt(self, rng: np.random.Generator, t: Array) -> None:
        """Widen the regions in whose cells these points lie, so that they are learned there."""
        owners = self.cells.owners(t)
        for index in np.unique(owners):
            region, n = self.regions[index], len(self.regions[index].cloud) // 3
            region.cloud = np.vstack([rng.permutation(region.cloud)[n:], rng.choice(t[owners == index], n)])
            region.frame, region.stale, region.asleep = Frame.of(region.cloud), True, False
            region.trial = replace(region.trial, beta=0.0)

    def _absorb(self, rng: np.random.Generator, gone: list[Region]) -> None:
        """A region that is level with another, as on a ring, leaves its cloud to it."""
        level = max(region.trained.ensemble.scaling.peak - region.depth for region in self.regions)
        self._remove(gone)
        for region in gone:
            self.adopt(rng, region.cloud[region.trained.predict(region.cloud).log_l > level])

    def _index(self, region: Region) -> int:
        return next(i for i, each in enumerate(self.regions) if each is region)

    def _remove(self, gone: list[Region]) -> None:
        self.regions = [region for region in self.regions if not any(region is each for each in gone)]

    def _train(self, rng: np.random.Generator, known: Known) -> list[Region]:
        lessons = list(self._lessons(known))
        starts = [_warm_start(rng, region, lesson) for region, lesson in lessons]
        jobs = [(each, lesson.loss) for (_, lesson), own in zip(lessons, starts, strict=True) for each in own]
        fitted = iter(self._evaluator.map(_fit, jobs))
        for (region, lesson), own in zip(lessons, starts, strict=True):
            region.learners = sorted((next(fitted) for _ in own), key=lambda learner: learner.misfit)
            ensemble = Ensemble.of(lesson.scaling, region.learners)
            region.expert = Expert(ensemble, _edge(rng, ensemble, lesson))
            region.trial = replace(region.trial, member_misfits=None)
            region.stale = False
            self.doubts[id(region)] = Doubt.of(region, lesson)
        self.doubts = {id(region): self.doubts[id(region)] for region in self.regions}
        return [region for region, _ in lessons]

    def _lessons(self, known: Known) -> Iterator[tuple[Region, Lesson]]:
        """A cell is widened a little, so that neighbours agree where they meet."""
        owned = np.bincount(self.cells.owners(known.t[known.informative]), minlength=len(self.regions))
        self._remove([region for region, count in zip(self.regions, owned, strict=True) if not count])
        remoteness = self.cells.remoteness(known.t)
        for region, own in zip(self.regions, remoteness, strict=True):
            if region.stale:
                yield region, region.lesson(known[own <= remoteness.min(axis=0) + 3])

    def _settle_cloud(self, rng: np.random.Generator, region: Region) -> None:
        space, doubt = self._space, self.doubts[id(region)]
        cautious = tempered_in_cell(region, self.cells, self._index(region), optimism=-0.5)
        region.cloud = move(rng, space, cautious, region.cloud, 30 + region.n_dim)
        log_l = region.trained.predict(region.cloud).log_l
        fall = doubt.lesson.fall(log_l, space.log_density(region.cloud))
        usual = gaussian_depth(region.n_dim)
        region.depth = float(np.clip(np.quantile(fall, 0.75), usual, 4 * usual))
        variance = doubt.lesson.posterior_weights(log_l) @ doubt.variance(region.cloud)
        region.expected_rms = float(np.sqrt(region.trial.calibration * variance))

    def _parts(self, rng: np.random.Generator, region: Region, fresh: list[Region]) -> list[Region]:
        if not any(region is each for each in fresh) or not region.trial.error < 2:
            return [region]
        own = tempered_in_cell(region, self.cells, self._index(region), optimism=-0.5)
        return parted(rng, self._space, region, self.doubts[id(region)].lesson, own)

    def _log_mass(self, region: Region) -> float:
        log_l = region.trained.predict(region.cloud).log_l
        top = float(
            np.max(
                np.minimum(log_l, region.trained.ensemble.scaling.peak)
                + self._space.log_density(region.cloud)
            )
        )
        return (
            top
            + Frame.of(region.cloud).log_volume
            + region.n_dim / 2 * np.log(region.beta * cloud_power(region.n_dim))
        )

    def _put_to_sleep(self) -> None:
        log_masses = [self._log_mass(region) for region in self.regions]
        for region, log_mass in zip(self.regions, log_masses, strict=True):
            margin = (region.depth + 3 * region.trial.error) / region.beta - region.n_dim / 2 * np.log(
                region.beta
            )
            region.asleep = not region.trial.climbed and log_mass + margin < max(log_masses) - _NEGLIGIBLE


def _is_settled(region: Region, target_rms: float) -> bool:
    trial = region.trial
    edge_holds = trial.edge_holds or region.trained.edge is None
    is_close = region.expected_rms <= target_rms and trial.error <= 5 * target_rms
    return trial.beta == 1 and not trial.climbed and edge_holds and is_close


def _warm_start(rng: np.random.Generator, region: Region, lesson: Lesson) -> list[Learner]:
    carried = [
        replace(each, network=region.trained.ensemble.scaling.carry(each.network, lesson.scaling))
        for each in region.learners
    ]
    return starting_learners(rng, lesson.loss, carried, region.trial.member_misfits)


def _fit(_seat: Seat, job: tuple[Learner, DropLoss]) -> Learner:
    learner, loss = job
    return train(learner, loss, _WARM_STEPS if np.isfinite(learner.misfit) else _COLD_STEPS)


def _edge(rng: np.random.Generator, ensemble: Ensemble, lesson: Lesson) -> Edge | None:
    """Zero likelihood matters only where the networks would otherwise put mass."""
    known = lesson.known
    matters = lesson.fall(ensemble.predict(known.t)[0], known.log_prior) < 4 * lesson.depth
    dead = ~np.isfinite(known.log_l)
    if not (dead & matters).any():
        return None
    return learn_edge(rng, lesson.scaling.frame, known.t[matters | ~dead], dead[matters | ~dead])
