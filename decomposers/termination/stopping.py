"""The stop: when the agents check a snapshot, and what the root makes of the checks.

Its verdict travels down the spanning tree, and the answer is the snapshot that passed.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from decomposers.agents import Agents
from decomposers.method import Estimate
from decomposers.network.trees import Trees
from decomposers.partition.shard import State
from decomposers.scaling.review import ScaleReview
from decomposers.termination.archive import Archive
from decomposers.termination.check import Check, Checker
from decomposers.termination.screening import NEAR, Screening
from decomposers.termination.snapshots import Snapshot, Snapshots
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array

_VERDICTS = (Status.CONVERGED, Status.STALLED, Status.DIVERGED)
_DIVERGED = 1e9  # times the typical price or quantity
_PROGRESS = 0.9
_MOST_RESCALINGS = 6
_FIRST_REVIEW = 4  # of the checks that are due
_ALWAYS = 8  # every so many are made unasked, to find a stall or wrong scales


class Stop:
    def __init__(
        self,
        trees: Trees,
        tol: float,
        patience: float,  # endless for a method that finds for itself when it is lost
        every: int | None = None,
        on_check: Callable[[Check], None] | None = None,
        may_rescale: bool = False,
        screens: bool = False,
    ) -> None:
        self.checks: list[Check] = []  # at the root alone
        self.totals: dict[int, Array] = {}  # this shard's at each check, for the history: not sent
        self.verdict: Status | None = None
        self.passed: Snapshot | None = None
        self._trees, self._tol, self._on_check, self._every = trees, tol, on_check, every
        self._depth = int(trees.shard.topology.depth.max())
        self._patience = max(patience * trees.network.faults.mean_hop, 50 * self._depth)
        # A check takes as long as two or three rounds, which matters only with many agents.
        by_size = min(len(trees.shard.topology.parent) // 10, 10)
        self._least_spacing, self._next_round = max(5, by_size, self._depth // 2), 0
        self._archive = Archive(trees)
        self._best, self._best_round, self._announced = np.full(2, np.inf), 0, False
        self._may_rescale = may_rescale
        self._rescalings_left = _MOST_RESCALINGS if may_rescale else 0
        self._screening = Screening(trees, tol, self._hear_residual)
        # On bad links, a call that all must follow from one round would silence the agents.
        self._may_screen = screens and not (every or trees.network.faults)
        self._screened: set[int] = set()  # the rounds whose residual went up
        self._due: list[int] = []  # the rounds in which a check was due
        trees.listen("verdict", self._hear_verdict, width=2)
        trees.listen("rescale", self._hear_rescale, width=0)

    def attend(self, agents: Agents) -> None:
        """Check these agents' estimates from now on."""
        self._agents, self._checker = agents, Checker(self._trees, agents, self._tol)
        self._snapshots = Snapshots(agents, self._tol)
        self._review = ScaleReview(self._trees.shard, agents.scales, agents.sizes)
        self._count, self._rescale_round = 0, np.inf
        self._scaled_round: float = self._trees.network.round

    def watch(self, estimate: Estimate) -> None:
        """Start a check of this estimate if one is due, and may be of use."""
        now, agents = self._trees.network.round, self._agents
        shapes = np.shape(estimate.x), np.shape(estimate.price)
        if shapes != (agents.program.lower.shape, agents.share.shape):
            raise ValueError("An Estimate takes x by variable, and a price by slot.")
        if now < self._next_round:
            return
        # Checks overlap. Their spacing keeps both their cost and the wait for one small.
        self._next_round = now + (self._every or max(self._least_spacing, now // 30))
        self._count += 1
        self._due.append(now)
        with np.errstate(all="ignore"):
            if self._may_rescale:
                self._checked = estimate
                self._review.note(estimate.x, estimate.price)
            if self._may_screen and estimate.residual:
                self._screened.add(now)
                self._screening.start(estimate.residual(), self._next_round - now)
                is_routine = self._count in (1, _FIRST_REVIEW) or self._count % _ALWAYS == 0
                if not (is_routine or self._screening.is_called):
                    return
            self._archive.keep(now, snapshot := self._snapshots.take(estimate))
            reviews = self._may_rescale and self._count >= _FIRST_REVIEW and self._count % 2 == 0
            review = self._review if reviews else None
            self.totals[now] = self._checker.start(snapshot, review, self._decide)

    def restart(self) -> State | None:
        """Where to go on from with better scales, once the root has called for them."""
        if self._trees.network.round < self._rescale_round:
            return None
        scales, changed = self._review.agree(self._trees, self._checker.kinks.unmet)
        return State(self._checked.x, self._checked.price, self._checked.memory, scales, changed)

    def hear_out(self, last: Estimate) -> None:
        """The method has ended. Its last estimate is still checked, and may pass."""
        network, faults = self._trees.network, self._trees.network.faults
        if network.round not in self.totals:
            self._next_round = 0
            self.watch(last)
        hops = self._trees.shard.deepest_row + 2 * self._depth
        until = network.round + hops * (8 * faults.mean_hop if faults else 1)
        while network.round < network.last_round and (self.verdict or network.round < until):
            network.wait()

    def _decide(self, check: Check) -> None:
        if self._announced:
            return
        self.checks.append(check)
        if self._on_check and check.round not in self._screened:
            self._on_check(check)
        is_misscaled = any(each.is_misscaled for each in self.checks[-2:]) and self._rescalings_left
        self._screening.insists = bool(is_misscaled or check.error <= NEAR * self._tol)
        errors = np.array([check.error, check.distance])
        if (fell := errors < _PROGRESS * self._best).any():
            self._best[fell], self._best_round = errors[fell], check.round
        if not np.isfinite(check.growth):
            self._announce(Status.DIVERGED, check)
        elif check.error <= self._tol and self._follows_a_check(check):
            self._announce(Status.CONVERGED, check)
        elif check.round < self._scaled_round:
            pass  # it was measured by scales that are being replaced
        elif check.is_misscaled and self._rescalings_left and self._lags():
            self._rescalings_left, self._scaled_round = self._rescalings_left - 1, np.inf
            self._trees.announce("rescale", np.zeros(0))
        elif check.growth > _DIVERGED and not self._rescalings_left and self._patience < np.inf:
            self._announce(Status.DIVERGED, check)
        elif check.round - self._best_round > max(self._patience, 2 * self._best_round):
            self._announce(Status.STALLED, check)
        if not self._announced:
            self._archive.release(check.round)

    def _follows_a_check(self, check: Check) -> bool:
        """A mismatch that stands still shows only against the check right before."""
        place = bisect_left(self._due, check.round)
        return place == 0 or self._due[place - 1] in self.totals

    def _lags(self) -> bool:
        """Whether neither figure fell threefold in the last third of the checks that were due."""
        errors = np.array([(check.error, check.distance) for check in self.checks])
        places = np.searchsorted(self._due, [check.round for check in self.checks])
        is_recent = places > places.max() - max((places.max() + 1) // 3, 2)
        earlier, recent = errors[~is_recent], errors[is_recent]
        return not len(earlier) or bool((recent.min(axis=0) > earlier.min(axis=0) / 3).all())

    def _hear_residual(self, round_: int, residual: float) -> None:
        """Those who follow the run hear of it whenever a check is due, made or not."""
        if self._on_check and not self._announced:
            last = self.checks[-1] if self.checks else Check(round_, 1, 1, 1, 1, 1, 1)
            self._on_check(last._replace(round=round_, distance=residual))

    def _announce(self, verdict: Status, check: Check) -> None:
        self._announced = True
        self._trees.announce("verdict", np.array([_VERDICTS.index(verdict), check.round]))

    def _hear_verdict(self, news: Array, finish: int) -> None:
        network = self._trees.network
        if finish <= network.last_round:  # otherwise some agent would never learn of it
            network.last_round = finish
            self.verdict = _VERDICTS[int(news[0])]
            if self.verdict == Status.CONVERGED:
                self.passed = self._archive[int(news[1])]

    def _hear_rescale(self, _: Array, finish: int) -> None:
        self._rescale_round = finish
