"""The search for a front: survey the set, find the ends, then fill and explore in waves."""

import copy
from collections.abc import Callable
from contextlib import suppress

import moocore
import numpy as np

from cvxcubic.arrays import Array
from cvxcubic.engine.driver import Outcomes, RunLimits
from cvxcubic.engine.runs import Ending, Jobs, has_converged
from cvxcubic.front.archive import OUTDATED, UNMEASURED, Archive, Found
from cvxcubic.front.branches import on_one_branch
from cvxcubic.front.curve import Curve
from cvxcubic.front.ends import Ends, single_row_jobs
from cvxcubic.front.evolution import Evolution, first_budget, rough_budget, smooth_budget
from cvxcubic.front.failures import Failures, is_missed
from cvxcubic.front.population import Population
from cvxcubic.front.sampling import Sampler
from cvxcubic.front.selection import farthest_first, leads, most_novel, novelty, undominated
from cvxcubic.front.surface import Surface
from cvxcubic.front.workers import WorkerPool
from cvxcubic.point.start import default_point, find_start

#: Iterations for the first runs, which may start far away, and for the warm-started ones.
FIRST_ITERATIONS, LATER_ITERATIONS = 150, 40
#: Larger problems change their active sets more often, so each this many variables add as many
#: iterations again.
VARIABLES_PER_ALLOWANCE = 100
#: A safeguard against a search that never settles.
MOST_WAVES = 60
#: The search explores for this many waves at least, and at most.
LEAST_EXPLORATIONS, MOST_EXPLORATIONS = 4, 14
#: For this many waves, the final layout waits for points that are being checked again.
PATIENT_WAVES = 6
#: The first descents start from this many well-spread best samples, and from this many samples
#: taken regardless of their values, since a poor sample may lie above a deep valley.
BEST_SEEDS, BLIND_SEEDS = 16, 8
#: The most runs that one wave of exploration starts. Later waves take up what is left.
MOST_EXPLORERS = 12
#: A mutation beats the front if it dominates a point by this much, which is above the runs' errors.
LEAST_LEAD = 1e-5
#: It extends the front if it passes an end by this much, more than the augmentation holds back.
END_MARGIN = 1e-3
#: One that beats the front scores at least this, however near it lies to a known point.
LEAST_SCORE = 1e-3
#: On a curve, one that does neither must lie this many spacings clear, as a new piece would.
CLEAR_SPACINGS = 4
#: A function that may be rough is taken to be so once this share of the runs has failed. Beyond the
#: second share, further runs cost more than they give.
ROUGH_SHARE, HOPELESS_SHARE = 0.2, 0.5
#: That is judged after this many failures, since a few poor starts prove nothing.
LEAST_FAILURES = 4
#: On such a function, a run that moves less than this share of the front is crawling along a kink.
LEAST_PROGRESS = 1e-3
#: Under a time limit, the evolution before the runs takes at most this share of it.
FIRST_TIME_SHARE = 0.1
#: At a cusp, curvature suggests a variation so large that any spread of the front would pass for
#: error. So it counts as at most this many times the spread of the samples.
MOST_VARIATION = 100.0


class Stopped(Exception):
    """The time is up, or the callback said so."""

    def __init__(self, ending: Ending) -> None:
        super().__init__(ending.name)
        self.ending = ending


class _Hopeless(Exception):
    """Most runs fail on a function that may be rough."""


class Search:
    """Gathers a front's points in `archive`.

    `report` sees each batch's converged points, and returns True to stop the search.
    """

    def __init__(self, pool: WorkerPool, n_points: int, seed: int | None, deadline: float) -> None:
        self.pool, self.context, self.n_points = pool, pool.context, n_points
        self.rng, self.deadline = np.random.default_rng(seed), deadline
        self.model, self.stats = self.context.evaluator.model, self.context.evaluator.stats
        self.archive = Archive(pool.config.generators, n_points, self.context.tol, self.model)
        self.ends = Ends(self.archive)
        self.filler: Curve | Surface | None = None
        self.failures = Failures(self.stats)
        self.population = Population(self.archive.generators, self.model.n, n_points)
        #: Whether so many runs failed that no more were made.
        self.gave_up = False
        self._explored: set[bytes] = set()
        self._aligned: Found | None = None
        self._most_variation = np.full(self.model.p, np.inf)
        self.report: Callable[[Outcomes], bool] = lambda outcomes: False

    def run(self, starts: Array) -> None:
        """Search until no part has a run left to make. `starts` (k, n) are the user's own."""
        default = default_point(self.model)
        evolution, bred = self._evolve_first(default, starts)
        firsts = [starts, default, bred] if self.model.nonlinear else [default, starts]
        start = find_start(self.context, np.vstack(firsts), self.deadline, copy.deepcopy(self.rng))
        sampler = self._sampler(start)
        with suppress(_Hopeless):
            self.filler = self._new_filler(sampler)
            self._scout(sampler, starts, is_bred=len(bred) > 0)
            self._fill(sampler, self.filler)
        if budget := self._second_budget(evolution is not None):
            self._evolve_again(evolution or Evolution(sampler, self.population), sampler, budget)
        if len(self.archive) and not self.context.is_convex and not self.seems_rough:
            units = self.model.unit[: self.model.layout.size]
            self._aligned = on_one_branch(self.archive, self.selection(), units, self._try)

    def selection(self) -> Found:
        """The front's converged points. The archive must not be empty."""
        assert self.filler is not None
        return self._aligned or self.archive.points.take(self.filler.select())

    def _new_filler(self, sampler: Sampler) -> Curve | Surface:
        shape = Curve if len(self.archive.generators) == 2 else Surface
        return shape(self.archive, sampler, self.n_points)

    def _sampler(self, start: Array) -> Sampler:
        sampler = Sampler(self.context, start, self.rng)
        if self.model.may_be_rough:
            sampler.witness = self.population.note
        return sampler

    def _evolve_first(self, default: Array, starts: Array) -> tuple[Evolution | None, Array]:
        """Returns the evolution, if one is worth its cost, and a feasible point if it found one."""
        if self.context.is_convex or not (budget := first_budget(self.model)):
            return None, starts[:0]
        sampler = self._sampler(default)
        self.population.note(*sampler.evaluate(starts)[:2])
        evolution = Evolution(sampler, self.population)
        evolution.breed(budget, FIRST_TIME_SHARE)
        return evolution, self.population.best()[0][:1]

    def _second_budget(self, has_evolved: bool) -> int:
        if self.seems_rough:
            return rough_budget(self.model)
        # Runs that fail, or very few points, suggest ground that the descents have not crossed.
        is_short = has_evolved and 1 < len(self.archive) < self.n_points
        is_doubtful = (is_short or self.stats.failed_runs > 0) and not self.context.is_convex
        return smooth_budget(self.model) if is_doubtful and not self.ends.unbounded.any() else 0

    def _evolve_again(self, evolution: Evolution, sampler: Sampler, budget: int) -> None:
        """Breed with the front's points too. Where runs converge, they follow up the finds."""
        if len(self.archive):
            self.population.note(self.archive.points.x, self.archive.points.f)
        evolution.breed(budget)
        if not len(self.archive) or self.gave_up or self._fails(ROUGH_SHARE):
            return
        archive, (x, f) = self.archive, self.population.best()
        # A row that the runs took for constant hides all that lies along it.
        is_wider = (
            self.population.spans(f) > OUTDATED * np.ptp(archive.positions, axis=0) * archive.scale
        )
        if is_wider.any() or is_missed(f, archive, self.n_points):
            with suppress(_Hopeless):
                self._scout(sampler, x[:0], is_bred=True)
                self.filler = self._new_filler(sampler)
                self._fill(sampler, self.filler)

    def _fill(self, sampler: Sampler, filler: Curve | Surface) -> None:
        archive = self.archive
        for wave in range(MOST_WAVES):
            if not len(archive):
                break
            jobs, outdated = self.ends.jobs(), archive.unchecked()
            others_pending = len(jobs.x) > 0 or (bool(outdated.any()) and wave < PATIENT_WAVES)
            jobs = jobs.join(archive.descents(archive.points.x[outdated]))
            jobs = jobs.join(self._explore(sampler, wave))
            (filling, on_arm), first_filling = filler.jobs(others_pending), len(jobs.x)
            jobs, firm = jobs.join(filling), np.pad(on_arm, (first_filling, 0))
            if len(jobs.x):
                outcomes = self._wave(
                    sampler, jobs, LATER_ITERATIONS, archive.scale, firm, outdated
                )
                filler.note(has_converged(outcomes.ending[first_filling:]))
            elif self.context.is_convex or wave >= LEAST_EXPLORATIONS:
                break

    @property
    def seems_rough(self) -> bool:
        """Whether runs fail on a function that may not be smooth, so that the population counts."""
        # A trace shows its kinks. Of a black box, only runs that fail tell.
        is_suspect = self.model.may_be_rough and self.model.smooth.source == "traced"
        if not (is_suspect or self._fails(0.0)) or not len(f := self.population.best()[1]):
            return False
        if self._fails(ROUGH_SHARE) or not len(self.archive):
            return True
        return is_missed(f, self.archive, self.n_points)

    def _fails(self, share: float) -> bool:
        return self.model.may_be_rough and self.stats.failed_runs > share * self.stats.runs

    def _scout(self, sampler: Sampler, starts: Array, is_bred: bool) -> None:
        """Minimize each row from its best sample, and descend from a spread of the others."""
        archive, n_rows = self.archive, len(self.archive.generators)
        few = BLIND_SEEDS if self.model.is_cheap else 1
        x, f = sampler.survey(few if is_bred else None)
        n_blind = len(x)
        if is_bred:
            x, f = map(np.vstack, zip((x, f), self.population.best(), strict=True))
        archive.guess_scale(f)
        if self.model.may_be_rough and len(f) > 1:
            self._most_variation = MOST_VARIATION * np.ptp(f, axis=0)
        positions = archive.position(f)
        scaled = archive.scaled_generators()
        best = moocore.is_nondominated(positions).nonzero()[0]
        if self.context.is_convex:
            seeds = np.zeros(1, dtype=int)
        else:
            spread = best[farthest_first(positions[best], BEST_SEEDS, np.zeros(1, dtype=int))]
            seeds = np.unique(np.r_[spread, np.arange(min(n_blind, BLIND_SEEDS))])
        given, _, kept = sampler.evaluate(starts)
        self.failures.count(np.full((~kept).sum(), Ending.BAD_START))
        descents = np.vstack([given, x[seeds]])
        # A descent is the shortest way to a first point. The ends come next.
        jobs = Jobs.descents(descents[:1], scaled)
        jobs = jobs.join(single_row_jobs(x[positions.argmin(axis=0)], scaled, n_rows))
        jobs = jobs.join(Jobs.descents(descents[1:], scaled))
        unaugmented = np.full(n_rows, np.nan)
        outcomes = self._wave(sampler, jobs, FIRST_ITERATIONS, unaugmented)
        self.ends.note_first(alone := outcomes.take(1 + np.arange(n_rows)))
        if self.context.is_convex and not has_converged(alone.ending).all() and len(x) > 1:
            # Without both ends, the samples decide how much of the front is shown.
            self._wave(sampler, Jobs.descents(x[1:], scaled), FIRST_ITERATIONS, unaugmented)

    def _explore(self, sampler: Sampler, wave: int) -> Jobs:
        """Descents from mutations that beat the front, or lie well clear of it."""
        archive = self.archive
        if self.context.is_convex or wave >= MOST_EXPLORATIONS:
            return archive.no_jobs()
        x, f = sampler.affordable(sampler.mutations(archive.points.x, sampler.budget))
        bred_x, bred_f = self.population.best()
        untried = np.array([each.tobytes() not in self._explored for each in bred_x], dtype=bool)
        x, f = np.vstack([x, bred_x[untried]]), np.vstack([f, bred_f[untried]])
        known, positions = archive.positions, archive.position(f)
        open_ = undominated(positions, known)
        x, positions = x[open_], positions[open_]
        if not len(x):
            return archive.descents(x)
        # How far a candidate could fall back and still dominate a point, or extend the front.
        lead = np.maximum(leads(positions, known), -positions.min(axis=1) - END_MARGIN)
        scores = novelty(positions, known)
        clear = scores > CLEAR_SPACINGS / self.n_points if len(archive.generators) == 2 else False
        scores = np.where(lead > LEAST_LEAD, np.maximum(scores, LEAST_SCORE) + lead, scores * clear)
        x = x[most_novel(positions, scores, MOST_EXPLORERS, least=0.0)]
        self._explored.update(each.tobytes() for each in x)
        return archive.descents(x)

    def _limits(self, iterations: int) -> RunLimits:
        return RunLimits(
            iterations=iterations * (1 + self.model.n // VARIABLES_PER_ALLOWANCE),
            deadline=self.deadline,
            least_progress=LEAST_PROGRESS if self.model.may_be_rough else 0.0,
        )

    def _try(self, jobs: Jobs) -> Outcomes:
        """Run jobs that the front can do without, so that none counts as a failure."""
        outcomes = _joined(list(self.pool.run(jobs, self._limits(LATER_ITERATIONS))))
        if outcomes.interrupted:
            raise KeyboardInterrupt
        if outcomes.out_of_time:
            raise Stopped(Ending.TIME_LIMIT)
        return outcomes

    def _wave(
        self,
        sampler: Sampler,
        jobs: Jobs,
        iterations: int,
        scale: Array,
        firm: Array | None = None,
        replacing: Array | None = None,
    ) -> Outcomes:
        """Run the jobs, and archive what has converged, even if the wave is stopped.

        The new points are marked with `scale` and `firm`, and take the place of those masked by
        `replacing`.
        """
        batches: list[Outcomes] = []
        jobs = jobs.replace(x=sampler.off_edges(jobs.x))
        try:
            for outcomes in self.pool.run(jobs, self._limits(iterations)):
                is_measured = outcomes.variation < UNMEASURED
                capped = np.minimum(outcomes.variation, self._most_variation)
                outcomes.variation[is_measured] = capped[is_measured]
                imprecise = has_converged(outcomes.ending) & ~self.archive.is_precise(outcomes)
                self.failures.note(outcomes, imprecise)
                batches.append(outcomes)
                failed = ~has_converged(outcomes.ending) & (
                    outcomes.ending != Ending.OFF_CONSTRAINTS
                )
                sampler.witness(outcomes.x[failed], outcomes.f[failed])
                if self.report(outcomes.take(has_converged(outcomes.ending))):
                    raise Stopped(Ending.CALLBACK)
                if outcomes.interrupted:
                    raise KeyboardInterrupt
                if self._fails(HOPELESS_SHARE) and self.stats.failed_runs >= LEAST_FAILURES:
                    self.gave_up = True
                    raise _Hopeless
            if any(outcomes.out_of_time for outcomes in batches):
                raise Stopped(Ending.TIME_LIMIT)
        except BaseException:
            replacing = None
            raise
        finally:
            if batches:
                whole = _joined(batches)
                self._keep(whole, scale, firm, replacing)
        return whole

    def _keep(
        self, outcomes: Outcomes, scale: Array, firm: Array | None, replacing: Array | None
    ) -> None:
        outcomes, is_firm = self.ends.note(outcomes)
        kept = has_converged(outcomes.ending)
        if firm is not None:
            is_firm |= firm[: len(kept)]
        if replacing is not None:
            replacing = (replacing | self.ends.retired()) & kept.any()
        scales = np.repeat(scale[None], len(kept), axis=0)
        self.archive.add(Found(**vars(outcomes), scale=scales, firm=is_firm).take(kept), replacing)


def _joined(batches: list[Outcomes]) -> Outcomes:
    """By halves, since joining thousands one by one takes quadratic time."""
    half = len(batches) // 2
    return _joined(batches[:half]).join(_joined(batches[half:])) if half else batches[0]
