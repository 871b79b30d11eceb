"""FPD and FPD_NMT: the stateful optimizers."""

import copy
import os
import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, NoReturn, Self, TypeAlias

import torch
from torch import Tensor, nn

from .base.precision import without_autocast
from .base.ranks import Ranks
from .base.settings import Settings, require_number
from .base.signals import relaying, signals_held, signals_kept
from .base.storage import read
from .base.types import (
    Batches,
    Bounds,
    ConstraintLimits,
    DirectionFunction,
    DirectionName,
    EvaluatorName,
    Names,
    ObjectiveFunction,
    OptimizerFunction,
    PathLike,
    PerObjective,
    Points,
    Proposers,
    Sigma,
    SolverName,
    Tolerance,
)
from .directions.simplex import resolve_solver
from .evaluation.backend_choice import VMAP_WORK
from .front import Front
from .models.outputs import Outputs
from .objectives import per_objective
from .report import StepReport, StopReason
from .run.checkpoint import encode
from .run.checkpoint_files import CheckpointFiles
from .run.export import as_front
from .run.limits import Limits
from .run.parts import Parts
from .run.progress import Progress
from .run.scored import Scored
from .run.state import State
from .run.tensorboard import TensorBoardLog
from .run.timing import measurable, seconds_to_finish
from .run.users import UsersStates
from .sets.population import Population
from .setup.assembly import assemble
from .setup.published import Published
from .setup.sources import Sources, validation_share
from .stepper import Stepper

Weights: TypeAlias = nn.Module | Mapping[str, Tensor]
Init: TypeAlias = Front | Weights | Sequence[Weights] | Points


class FPD:
    """Front Projected Descent (Algorithm 1), the monotone method.

    It is :class:`FPD_NMT` without ``memory``; see there for the arguments.
    """

    _memory = 0

    @signals_kept()
    @without_autocast()
    def __init__(
        self,
        objectives: ObjectiveFunction,
        *,
        x0: Points | None = None,
        init: Init | None = None,
        data: Batches | None = None,
        validation: Batches | float | None = None,
        early_stopping: bool = False,
        batch_size: int | None = None,
        resample: Callable[..., Batches] | None = None,
        bounds: Bounds | None = None,
        constraints: ConstraintLimits | None = None,
        constraint_tolerance: Tolerance = 1e-6,
        maximize: Names | None = None,
        metrics: Names | None = None,
        reference: PerObjective | None = None,
        alpha0: float = 1.0,
        delta: float = 0.5,
        gamma: float = 1e-4,
        sigma: Sigma = 1e-7,
        crowding_quantile: float = 0.95,
        all_subsets: bool = False,
        wave_size: int | None = None,
        max_points: int | None = 100,
        search: Proposers = "auto",
        direction: DirectionName | DirectionFunction = "auto",
        optimizer: OptimizerFunction | None = None,
        solver: SolverName | None = None,
        evaluator: EvaluatorName = "auto",
        log_dir: PathLike | None = None,
        save_frozen: bool = True,
        seed: int = 0,
        distributed: bool = False,
    ) -> None:
        settings = Settings(
            memory=self._memory,
            alpha0=alpha0,
            delta=delta,
            gamma=gamma,
            sigma=sigma,
            crowding_quantile=crowding_quantile,
            all_subsets=all_subsets,
            wave_size=wave_size,
            max_points=max_points,
            search=search,
            direction=direction,
            optimizer=optimizer,
            solver=resolve_solver("native" if solver is None else solver),
            evaluator=evaluator,
            seed=seed,
            early_stopping=early_stopping,
            batch_size=batch_size,
            save_frozen=save_frozen,
            validation=validation_share(validation),
        )
        self._users = UsersStates(settings.proposers)
        self._ranks = ranks = Ranks(distributed)
        self._outputs = outputs = Outputs(maximize, constraints, constraint_tolerance, metrics)
        with ranks.together():
            self._sources = Sources(data, validation, resample, settings, ranks)
            parts, state, settings = assemble(
                objectives, x0, init, bounds, outputs, self._sources, settings, ranks
            )
        # A call of qpth takes longer than a cheap function does, but not longer than a model.
        if solver is None and (
            parts.problem.function.layout or parts.problem.choice.work > VMAP_WORK
        ):
            settings = replace(settings, solver=resolve_solver(None))
        self._settings, self._reference = settings, None
        if reference is not None:
            self._reference = outputs.signs * per_objective(reference, outputs.names, "reference")
        self._stepper = Stepper(parts, state, settings, self._reference, self._users)
        self._stop_reason: StopReason | None = None
        self._files, self._log = CheckpointFiles(), None
        if log_dir is not None and ranks.rank == 0:
            described = {"method": type(self).__name__, **settings.describe()}
            if parts.validation:
                described["validation"] = self._sources.share or "separate data"
            self._log = TensorBoardLog(log_dir, outputs, described)
            # A script that only calls step() still gets its last front drawn.
            weakref.finalize(self, self._log.close)

    as_published = Published()

    @property
    def front(self) -> Front:
        """The result so far: ``validation_front`` with early stopping, else ``training_front``."""
        return self._export(self._state.best, self._state.early_stopping)

    @property
    def closest(self) -> Front | None:
        """While no feasible point is known, the one that misses its limits least; else None."""
        result, held_out = self._state.best, self._state.early_stopping
        return None if result.feasible else self._export(result, held_out, feasible=False)

    @property
    def training_front(self) -> Front:
        """A copy of X^k with its values on the training data, best in the first objective first."""
        state = self._state
        trained = state.population.rows(state.history.front)
        return self._export(trained if state.early_stopping else state.best)

    @property
    def validation_front(self) -> Front | None:
        """The nondominated among all members ever scored on the validation data, if there is any.

        Its values are those on the validation data.
        """
        best = self._state.best if self._state.early_stopping else self._state.validation
        known = best and best.feasible and self._parts.validation
        return self._export(best, held_out=True) if best and known else None

    @property
    def reference_set(self) -> Front:
        """A copy of C^k, against which the next step's line searches are tested."""
        return self._export(self._state.population.rows(self._state.history.reference_set))

    @property
    def reference(self) -> dict[str, float] | None:
        """The reference point of the reported hypervolume; unless given, the first step sets it."""
        point = self._state.indicator.reference if self._state.indicator else self._reference
        names, signs = self._outputs.names, self._outputs.signs
        return None if point is None else dict(zip(names, (signs * point).tolist(), strict=True))

    @property
    def stop_reason(self) -> StopReason | None:
        """Why the last ``run`` ended."""
        return self._stop_reason

    def step(self) -> StepReport:
        """Make one iteration. If it raises, the optimizer is as it was before the call."""
        self._parts.problem.budget.renew(self._state.evaluations)
        with relaying(), self._ranks.together():
            self._stepper.prepare(after_user=True)
            return self._advance(Scored(self._state))

    def run(
        self,
        max_steps: int | None = None,
        max_seconds: float | None = None,
        max_evals: int | None = None,
        callback: Callable[[StepReport], object] | None = None,
        progress: bool | None = None,
        *,
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 60.0,
    ) -> Front:
        """Step until a budget is spent or nothing improves any more; see ``stop_reason``.

        Args:
            max_steps, max_seconds, max_evals: Budgets, counted from this call. Seconds and
                evaluations cut the last step short. The seconds include measuring the result.
            callback: Called with each step's report; returning True ends the run.
            progress: Whether to show a progress bar; by default, only on a terminal.
            checkpoint: A file that is saved at the start, every ``checkpoint_seconds`` between
                steps, and at the end. After Ctrl-C or an exception it has all members so far.

        Returns:
            The front, or as much of it as there was time to measure; ``front`` has all of it.

        Raises:
            ValueError: If no feasible point is known at the end; see ``closest``.
        """
        limits = Limits(
            self._state,
            self._parts.problem.budget,
            self._stepper.stall.patience,
            max_steps,
            max_seconds,
            max_evals,
        )
        require_number("checkpoint_seconds", checkpoint_seconds, "of at least 0", lambda x: x >= 0)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the step report, got {callback!r}")
        with relaying(), closing(self):
            with self._saving(checkpoint):
                self._loop(limits, callback, progress, checkpoint, checkpoint_seconds)
                best, held_out = self._state.best, self._state.early_stopping
                if limits.has_stepped(self._state):
                    best = measurable(self._state, self._parts)
            front = self._export(best, held_out)
        assert self._stop_reason is not None
        if not limits.was_trial(self._state, self._stop_reason):
            self._stepper.warn_if_unmoved(self._stop_reason)
        return front

    @signals_kept()
    def state_dict(self) -> dict[str, Any]:
        """Return a copy of all that the next step depends on, as tensors and plain values."""
        content = encode(self._state, self._parts, self._settings, self._users.encode())
        self._files.claim_state(content)
        return content

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue from ``state_dict``. One that does not fit is refused and changes nothing."""
        self._restore(state_dict, "the state dict")

    def save(self, path: PathLike) -> None:
        """Write a checkpoint atomically. In a distributed run only rank 0 writes."""
        if self._ranks.rank == 0:
            self._files.write(self.state_dict(), path)

    def load(self, path: PathLike) -> None:
        """Continue from a checkpoint of the same objectives. Every rank must call this."""
        self._restore(self._ranks.lead(lambda: read(path), torch.device("cpu")), os.fspath(path))
        self._files.claim_path(path)

    @signals_kept()
    def close(self) -> None:
        """Draw the last front, and close the log and the ranks' group. A later step opens them."""
        self._ranks.close()
        if self._log:
            self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getstate__(self) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} holds your functions, data and files, and cannot be pickled; "
            "pickle its state_dict(), and pass that to load_state_dict() of an optimizer that is "
            "built in the same way"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The default one would call ``__getstate__``."""
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @property
    def _parts(self) -> Parts:
        return self._stepper.parts

    @property
    def _state(self) -> State:
        return self._stepper.state

    def _loop(
        self,
        limits: Limits,
        callback: Callable[[StepReport], object] | None,
        progress: bool | None,
        checkpoint: PathLike | None,
        checkpoint_seconds: float,
    ) -> None:
        stepper, ranks, budget = self._stepper, self._ranks, self._parts.problem.budget
        self._renew(limits)
        saved_at, reason = time.monotonic(), limits.reached(self._state)
        after_user, called_back = True, ranks.any(callback is not None)
        with Progress(limits, budget, self._outputs, progress if ranks.rank == 0 else False) as bar:
            while reason is None:
                self._renew(limits)
                stepper.prepare(after_user)
                self._renew(limits)  # The rows that score may have changed, and so their time.
                with stepper.keeping_scored() as scored, budget.watched(bar.within(scored)):
                    report, after_user = self._advance(scored), called_back
                del scored  # It holds the state before the step, and all that the step has tried.
                bar.show(report)
                if checkpoint and ranks.any(time.monotonic() - saved_at >= checkpoint_seconds):
                    self._checkpoint(checkpoint)
                    saved_at = time.monotonic()
                reason = self._verdict(report, callback, limits)
        self._stop_reason = reason
        stepper.audit(thorough=True, after_user=after_user)

    def _renew(self, limits: Limits) -> None:
        drawing = self._log.seconds_to_close if self._log else 0.0
        reserve = seconds_to_finish(self._parts, self._state, limits.seconds, drawing)
        limits.renew(self._state, reserve)

    @signals_kept()
    @without_autocast()
    def _advance(self, scored: Scored) -> StepReport:
        report = self._stepper.advance(scored)
        if self._log:
            self._log.log(report, self._state, self._parts.meter(self._state.early_stopping))
        self._stepper.warn_if_overfitting()
        return report

    def _verdict(
        self, report: StepReport, callback: Callable[[StepReport], object] | None, limits: Limits
    ) -> StopReason | None:
        state = self._state
        if self._ranks.any(callback is not None and bool(callback(report))):
            return StopReason.CALLBACK
        if self._state is not state:  # The callback has stepped or loaded, on a budget of its own.
            self._renew(limits)
        reason = limits.reached(self._state)
        stationary = report.stationarity >= -self._settings.sigma_at(report.step - 1)
        converged = reason is StopReason.STALLED and stationary and self._stepper.stall.exact
        return StopReason.CONVERGED if converged else reason

    def _checkpoint(self, path: PathLike | None) -> None:
        if path is not None:
            self.save(path)

    @contextmanager
    def _saving(self, checkpoint: PathLike | None) -> Iterator[None]:
        """Save before the block, and however it ends. Signals wait for both."""
        with self._ranks.together():
            self._checkpoint(checkpoint)
            self._stop_reason = None
            try:
                yield
            finally:
                self._stop_reason = self._stop_reason or StopReason.INTERRUPTED
                self._checkpoint(checkpoint)

    @signals_held()
    def _restore(self, content: Any, label: str) -> None:
        self._stepper.restore(content, label, self._sources)
        self._files.claim_state(content)
        self._stop_reason = None
        if self._log:
            self._log.close(draw=False)

    @signals_kept()
    @without_autocast()
    def _export(self, members: Population, held_out: bool = False, feasible: bool = True) -> Front:
        if feasible and not members.feasible:
            if self._state.best.feasible:
                raise ValueError("no feasible member has been scored on the training data yet")
            rows = " on the validation rows" if self._state.early_stopping else ""
            misses = self._outputs.constraints.failures(self._state.best.constraints[0])
            raise ValueError(
                f"no feasible point is known{rows}. At the closest, which is optimizer.closest, "
                f"{misses}; run longer, or relax constraints= or constraint_tolerance="
            )
        members = self._parts.all_rows(held_out)(members)
        return as_front(members, self._parts, held_out, self._state.loss_weights)


class FPD_NMT(FPD):
    """Nonmonotone Front Projected Descent (Algorithm 5): steps a population to the Pareto front.

    Objectives are minimised unless ``maximize`` names them, and the user's module is never changed.
    Most runs need only ``data``, and ``early_stopping=True`` if the models are to be good on new
    rows.

    Args:
        objectives: A module or function that returns a tensor ``[m]``, a sequence of scalars or
            a dict of named scalars.
        x0: Start points ``[n]`` or ``[N, n]``; the variables are then the first argument of
            ``objectives``. Without it they are the module's trainable parameters.
        init: Start members for a module: state dicts, a ``Front``, or a matrix ``[N, n]``.
        data: The further arguments of ``objectives``: a tuple, a dict, one or several loaders, or
            a data module with ``train_dataloader()`` and perhaps ``val_dataloader()``.
        validation: Held-out data, or the share of the rows to hold out. Members are measured on
            it, and the best there are kept in ``validation_front``.
        early_stopping: Let the validation data steer the search and end the run, and return its
            front. Without ``validation``, 15 % of the rows are held out.
        batch_size: Train on minibatches of this many rows of the tensors in ``data``. With
            ``early_stopping`` a size is chosen unless you give one.
        resample: ``resample(model)`` returns new data of the same form, on which our search trains.
            It gets the model with a member's weights, or x. Members are still scored on ``data``.
        bounds: ``(lower, upper)``, each None, a scalar or ``[n]``; or a dict of such pairs by
            parameter name.
        constraints: The outputs that are no objectives, by name, each with ``(lower, upper)``.
            They may have any shape, and equal limits make an equality.
        constraint_tolerance: How far a member may miss a limit, in the output's own units: a
            number, or a dict by name.
        maximize: The names of the objectives to maximise. All values are in your own sign.
        metrics: The names of outputs that are only measured, such as an accuracy; see
            ``Front.metrics``. ``maximize`` may name them too.
        reference: The worst values of interest, as a sequence or a dict by name. It fixes the
            logged hypervolume and focuses the search.
        memory: The paper's M, the number of earlier fronts to remember; 0 is FPD. A stochastic
            run remembers none.
        alpha0, delta, gamma: The line searches' first step, its factor, and Armijo's constant.
        sigma: The stationarity tolerance, or a function from the step number (from 0) to it.
        crowding_quantile: Members at least this isolated explore.
        all_subsets: Explore every subset of the objectives even when there are more than five.
        wave_size: How many members are processed together; None is all.
        max_points: The cap on the front's size; None is the paper's unbounded set. The default is
            lowered, with a warning, if the memory holds fewer members.
        search: ``"auto"`` adds our proposers to each iteration; None is the paper's steps alone.
            A list may hold ``"auto"`` and functions ``fn(front, problem, rng)``, each of which is
            called once a step and returns points ``[N, n]`` or state dicts to offer to the front.
        direction: Of the paper's steps: ``"steepest"``, ``"lbfgs"``, or a function from Jacobians
            ``[N, m, n]`` and points ``[N, n]`` to refinement directions ``[N, n]``. One that is
            not safe gives way to the steepest. ``"auto"`` is ``"steepest"`` with ``search=None``
            and on minibatches, and else ``"lbfgs"``.
        optimizer: ``optimizer(model)`` returns a ``torch.optim.Optimizer`` for one training run. It
            replaces our minibatch optimizer, its calibration and its search for a learning rate.
        solver: ``"qpth"`` or ``"native"``. The default is qpth, where it is installed, for a
            module's weights and for costly functions.
        evaluator: ``"vmap"``, ``"loop"``, or ``"auto"`` to choose between them by the size of the
            model; ``"compile"`` is the loop under ``torch.compile``. ``"batched"`` passes many
            points ``[N, n]`` at once, which ``"auto"`` also does where it is seen to work.
        log_dir: A folder for TensorBoard.
        save_frozen: False leaves frozen parameters out of checkpoints and saved fronts. Loading
            then takes them from the model, and refuses other ones.
        seed: Seeds the search. The global generators are left alone.
        distributed: Share the work among the ranks of ``torchrun``.

    Example:
        >>> def objectives(x):
        ...     return {"left": (x + 1).square().sum(), "right": (x - 1).square().sum()}
        >>> front = FPD_NMT(objectives, x0=[3.0, -2.0]).run(max_steps=10)
        >>> front.points[front.best("left")].round().tolist()
        [-1.0, -1.0]
    """

    def __init__(
        self,
        objectives: ObjectiveFunction,
        *,
        x0: Points | None = None,
        init: Init | None = None,
        data: Batches | None = None,
        validation: Batches | float | None = None,
        early_stopping: bool = False,
        batch_size: int | None = None,
        resample: Callable[..., Batches] | None = None,
        bounds: Bounds | None = None,
        constraints: ConstraintLimits | None = None,
        constraint_tolerance: Tolerance = 1e-6,
        maximize: Names | None = None,
        metrics: Names | None = None,
        reference: PerObjective | None = None,
        memory: int = 4,
        alpha0: float = 1.0,
        delta: float = 0.5,
        gamma: float = 1e-4,
        sigma: Sigma = 1e-7,
        crowding_quantile: float = 0.95,
        all_subsets: bool = False,
        wave_size: int | None = None,
        max_points: int | None = 100,
        search: Proposers = "auto",
        direction: DirectionName | DirectionFunction = "auto",
        optimizer: OptimizerFunction | None = None,
        solver: SolverName | None = None,
        evaluator: EvaluatorName = "auto",
        log_dir: PathLike | None = None,
        save_frozen: bool = True,
        seed: int = 0,
        distributed: bool = False,
    ) -> None:
        options = {k: x for k, x in locals().items() if k in FPD.__init__.__annotations__}
        self._memory = memory
        super().__init__(**options)

    as_published = Published()
