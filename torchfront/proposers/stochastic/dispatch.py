"""Training and scoring for one step's proposers: within the budget, and shared among the ranks."""

from collections.abc import Callable, Sequence

import numpy as np

from ...base.arrays import Floats
from ...loading.batch import Place
from ...optim.hyperparameters import Hyperparameters
from ...optim.origin import Origin
from ...optim.scalarization import Scalarization
from ...optim.trainer import Trained, Trainer, TrainingRun
from ...optim.weighting import Units
from ...sets.member import Member
from ...sets.population import Population
from .account import Account


class Dispatcher:
    def __init__(
        self,
        trainer: Trainer,
        account: Account,
        origin: Origin,
        parents: Population,
        place: Place | None,
        rng: np.random.Generator,
    ) -> None:
        self._trainer, self.account, self.origin, self._rng = trainer, account, origin, rng
        self.problem, self.costs = trainer.problem, trainer.costs
        self.costs.follow_clock(self.problem)
        self.tunable = trainer.is_ours
        """Whether a run's hyperparameters have any effect."""
        self.parents = parents
        """The nondominated among the members that were trained or given.

        Runs start from these alone, and only these are interpolated. Choosing among interpolations
        of interpolations would fit the weights to eval mode and to the validation rows.
        """
        self.ends = parents.emptied()
        """Where this step's runs ended."""
        self.place = place or Place(self._seed())
        """Where the next run takes up the data: where the last one left it."""

    def plan(
        self,
        merit: Scalarization,
        hyperparameters: Hyperparameters,
        steps: float,
        units: Units,
        multipliers: Floats | None,
        among: Population | None = None,
    ) -> TrainingRun:
        """Return a run from the member that is best for its ``merit``: by default, a parent."""
        among = among or self.parents
        start, seed = among.rows(merit.best_of(among.values)), self._seed()
        given = self.origin, units, multipliers, self.place
        return TrainingRun(start, merit, hyperparameters, int(steps), seed, *given)

    def train(self, runs: Sequence[TrainingRun], front: Population | None) -> list[Trained]:
        """Carry out runs of one length, or as much of them as the budget allows.

        What is worth a place in any ``front`` is projected on the constraints.
        """
        account, budget, count = self.account, self.problem.budget, len(runs)
        most = account.steps_in_evaluations(count, self.costs.scores(runs[0].steps))
        if most < 1:
            most = min(account.steps_in_evaluations(count, scores=1), self.costs.interval)
        if most < 1:
            budget.fall_short_of_evaluations()
        if most < 1 or budget.exhausted:
            return [Trained(self.parents.emptied())] * count
        runs = [run._replace(steps=int(min(run.steps, most))) for run in runs]

        def work(rows: slice) -> list[Trained]:
            pairs = zip(self._trainer.train(runs[rows]), runs[rows], strict=True)
            return [self._projected(trained, front, run.seed) for trained, run in pairs]

        results = self._shared(work, count)
        self.place = results[0].place or self.place
        self.parents = self.parents.merge(*(one.scored for one in results))
        self.ends = Population.join([self.ends, *(one.scored.last() for one in results)])
        return results

    def score(self, members: list[Member], front: Population, refit: bool) -> Population:
        """See ``proposer.Score``."""
        seed = self._seed()
        if (cost := self.costs.score.evaluations) > 0:
            members = members[: int(min(len(members), self.account.evaluations_left / cost))]
        if not members or self.problem.budget.exhausted:
            return front.emptied()

        def work(rows: slice) -> list[Trained]:
            scored = self._trainer.score(members[rows], refit)
            return [self._projected(scored, front, seed)]

        return Population.join(one.scored for one in self._shared(work, len(members)))

    def _projected(self, trained: Trained, front: Population | None, seed: int) -> Trained:
        return self._trainer.project(trained, front, self.origin.scales, seed) if front else trained

    def _shared(self, work: Callable[[slice], list[Trained]], count: int) -> list[Trained]:
        """Share ``count`` rows of work among the ranks, and pay for it."""
        account, costs = self.account, self.costs
        with account.timing():
            parts = self.problem.ranks.share(work, count, self.origin.point.device)
            results = [one for part in parts for one in part]
            costs.follow_clock(self.problem)
            for one in results:
                account.pay(costs.opening, len(one.scored) if one.steps else 0)
                account.pay(costs.training_step, one.steps)
                account.pay(costs.score, len(one.scored) + one.trials)
                account.pay(costs.sample_pass, one.jacobians)
        return results

    def _seed(self) -> int:
        return int(self._rng.integers(1, 2**31))
