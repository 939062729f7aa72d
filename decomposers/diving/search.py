"""The search for a schedule: dive, back up from dead ends, and then try to do better.

    dive      solve the relaxation, switch on the surest open decisions, a few periods apart, repeat
              After a step that costs much, try its opposite too, and go on from the cheaper
    back up   try the surest of those alone, then its opposite, then the step before
    improve   turn round one decision that departs from the relaxation, free its owner's others and
              all that are near it in time, and dive again. Keep the result if it costs less

The first relaxation's cost is the bound. All the rest is a heuristic. Each rank runs this
search on its own shard, and all take the same turns, since they steer by all-reduced figures alone.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from decomposers.diving.closing import with_closing
from decomposers.diving.figures import Decision
from decomposers.diving.relaxations import CLOSE, FINAL, Relaxation, Relaxations
from decomposers.diving.runs import Runs
from decomposers.network.exchange import OutOfTime, RunOver
from decomposers.runtime.loop import Outcome, ShardRun
from mesmodel.statuses import Status

_APART = 2  # periods on each side of a choice, in which no other is made with it
_SURE = 0.5  # of the surest choice's score: one below it waits, as it may well be dear
_FAINT = 1e-3  # a decision that is on by less is first tried off
_FIRST_PATIENCE, _MOST_DEAD_ENDS = 8, 250
# The passes that improve a schedule: the periods that are freed on each side of a decision that is
# turned round, and the proved gap that is good enough.
_PASSES = ((1, 3e-3), (0, 2e-2))
_LEAST_GAIN = 1e-4  # of the value traded, below which rough solves cannot tell
_MOST_SOLVES, _MOST_IN_VAIN = 250, 100  # in a pass: in all, and since the last gain
_DEAR = 2e-3  # a step that raises the cost by this share of the stake is compared with its opposite
_PROJECTED = 0.3  # of what rounding has cost the best schedule, for as much that is open
_NONE_FOUND = (
    "The agents found no schedule of the on/off decisions. That is no proof that there is none: "
    "mesmodel.solve(model) tells. The tables hold the relaxation."
)
_CUT_SHORT = "A limit ended the search for a better schedule."

_Branch = tuple[Relaxation, list[Decision]]


def run_shard(runs: Runs) -> Outcome:
    """One solve, or several where there are decisions or rows that can be closed."""
    is_one_of_many = runs.settings.is_one_of_many or runs.shard.period_count > 0
    shard = runs.shard = replace(runs.shard, is_one_of_many=is_one_of_many)
    if shard.period_count:
        return dive(runs)
    if shard.is_complementary is not None:
        return with_closing(runs, shard.is_complementary)
    run = ShardRun(shard, runs.method, runs.settings, runs.transport, runs.on_check)
    return run.run(runs.is_interrupted)


def dive(runs: Runs) -> Outcome:
    """The best schedule. Its `bound` is this shard's part, without the cost's constant."""
    solves, search = Relaxations(runs), None
    first, status, interrupted = solves.first, Status.NO_SCHEDULE, False
    try:
        if root := solves.root():
            search = _Diver(solves, root)
            search.find()
            for near, gap in _PASSES:
                search.improve(near, gap)
    except (RunOver, KeyboardInterrupt) as end:
        status = Status.TIME_LIMIT if isinstance(end, OutOfTime) else Status.ROUND_LIMIT
        interrupted = isinstance(end, KeyboardInterrupt)
    if search is None:
        status = Status.ROUND_LIMIT if first.status == Status.CONVERGED else first.status
        return replace(runs.in_all(first), status=status)
    if search.best is None:
        outcome = replace(first, status=status, notes=[_NONE_FOUND])
    else:
        outcome = replace(search.best.outcome, notes=[_CUT_SHORT] * (status != Status.NO_SCHEDULE))
    bound = solves.figures.bound(first, runs.settings.tol)
    return replace(runs.in_all(outcome), bound=bound, interrupted=interrupted)


class _Diver:
    def __init__(self, solves: Relaxations, root: Relaxation) -> None:
        self._solves, self._figures, self._root = solves, solves.figures, root
        self.best: Relaxation | None = None
        self._troubles = np.zeros(len(root.scores))  # dead ends by period

    def find(self) -> None:
        """After too many dead ends, start again with the periods that had them."""
        patience = spent = _FIRST_PATIENCE
        while not self._dive(self._root, math.inf, patience) and spent < _MOST_DEAD_ENDS:
            patience *= 2
            spent += patience

    def _dive(self, top: Relaxation, cutoff: float, patience: int) -> bool:
        """Depth first. Returns whether it found a better schedule, or has tried everything."""
        stack: list[Relaxation | _Branch] = [*self._branches(top)]
        while stack and patience:
            if isinstance(entry := stack.pop(), Relaxation):
                stack += self._branches(entry)
                continue
            parent, choices = entry
            node = self._solved(parent, choices, cutoff)
            if node is None or node.cost >= cutoff:
                patience -= 1
                if len(choices) == 1 and math.isinf(cutoff):
                    self._troubles[choices[0].period] += 1
            elif node.accuracy < FINAL:
                stack.insert(self._place(node, parent, stack), node)
            else:
                self.best = node
                return True
        return not stack and math.isinf(cutoff)

    def _place(
        self, node: Relaxation, parent: Relaxation, stack: list[Relaxation | _Branch]
    ) -> int:
        """A step that cost much waits for the other steps from its parent, and for cheaper ones."""
        place, cost = len(stack), node.cost
        is_dear = cost - parent.cost > _DEAR * parent.stake
        for entry in reversed(stack):
            if isinstance(entry, Relaxation):
                if entry.cost >= cost:
                    break
            elif not (is_dear and entry[0] is parent):
                break
            place -= 1
        return place

    def _solved(
        self, parent: Relaxation, choices: list[Decision], cutoff: float
    ) -> Relaxation | None:
        """With no choices left it is solved more closely, and at last with the rest rounded."""
        box, state, solve = parent.box, parent.outcome.state, self._solves.solve
        if choices:
            return solve(box.after(choices), state, cutoff)
        if parent.accuracy < CLOSE:
            return solve(box, state, cutoff, CLOSE)
        return solve(box.with_values(self._figures.columns, parent.x), state, cutoff, FINAL)

    def _branches(self, node: Relaxation) -> list[_Branch]:
        """What to try below a node, with the most promising last."""
        scores, x = node.scores, node.x
        if not scores.any():
            return [(node, [])]
        if best := self.best:  # what is open is likely to cost in proportion (best projection)
            rise = _PROJECTED * (best.cost - self._root.cost) * node.openness
            if rise > (best.cost - node.cost) * self._root.openness:
                return []
        rank = (scores + self._troubles) * (scores > 0)
        near = np.lib.stride_tricks.sliding_window_view(np.pad(rank, _APART), 2 * _APART + 1)
        periods = np.flatnonzero((rank > _SURE * rank.max()) & (rank >= near.max(axis=1)))
        openness, choices = self._solves.rounding.openness(x), []
        for period in periods[np.argsort(-rank[periods])].tolist():
            columns = self._figures.winner(openness, scores, period)
            choices.append(Decision(period, columns, np.floor(x[columns]), scores[period] > _FAINT))
        first, opposite = choices[0], choices[0]._replace(is_up=not choices[0].is_up)
        return [(node, [opposite]), (node, [first])] + [(node, choices)] * (len(choices) > 1)

    def improve(self, near: int, gap: float) -> None:
        figures, root, solved = self._figures, self._root, self._solves.runs.outcomes
        columns, untried = figures.columns, np.ones(len(figures.columns), bool)
        faint = _FAINT * self._solves.rounding.unit[columns]
        self._troubles[:] = 0
        until, last = len(solved) + _MOST_IN_VAIN, len(solved) + _MOST_SOLVES
        while (best := self.best) and best.cost - root.cost > gap * best.stake:
            departure = np.abs(best.x - root.x)[columns] * untried
            scores = departure * (departure > faint)
            if len(solved) >= until or not (highest := self._solves.highest(scores)).any():
                return
            period = int(highest.argmax())
            chosen = figures.winner(scores, highest, period)
            is_chosen, is_up = np.isin(columns, chosen), root.x[chosen] > best.x[chosen]
            turned = Decision(period, chosen, np.round(best.x[chosen]) - ~is_up, is_up)
            is_kept = (np.abs(figures.periods - period) > near) & ~figures.is_with(chosen)
            box = root.box.with_values(columns[is_kept], best.x).after([turned])
            cutoff = best.cost - _LEAST_GAIN * best.traded
            node = self._solves.solve(box, best.outcome.state, cutoff)
            if node and node.cost < cutoff and self._dive(node, cutoff, _FIRST_PATIENCE // 2):
                untried |= ~is_kept
                until = min(len(solved) + _MOST_IN_VAIN, last)
            untried &= ~is_chosen
