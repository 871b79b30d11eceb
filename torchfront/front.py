"""A Pareto front: its members, choosing among them, and turning them into models."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from .base.arrays import Floats, Indices, from_host, to_host
from .base.constraints import labels as element_labels
from .base.settings import require_number
from .base.storage import decoding
from .base.types import Batches, Names, PathLike, PerObjective
from .evaluation.certification import certify
from .evaluation.measuring import measure
from .evaluation.resampling import Resampler, standard_errors
from .loading.data import Data
from .loading.fingerprints import overlaps, remembered
from .models.layout import Layout, loss_parameters, state_tensors
from .models.outputs import Outputs
from .models.stacking import checked_state, require_same_layers, stack, state_views
from .objectives import by_position, objective_index, per_objective, read_names, signs
from .results import choice, files, table
from .results.page import write_page
from .sets.member import Buffers, Member
from .sets.volume import hypervolume

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

# A page gives only the range of a constraint with more elements.
_MOST_HOVERED = 8
_FEWEST_TELLING = 4


class Front:
    """Members with their objective values. Lower is better, except in those of ``maximize``.

    Attributes:
        points: The variables of each member, ``[N, n]``.
        values: Its objectives, ``[N, m]``.
        names: The objectives' names.
        maximize: The objectives and metrics that are better when higher.
        constraints: Each constraint's values ``[N, ...]``, by name.
        metrics: Each metric's values ``[N]``, by name.
        errors: The standard errors ``[N]`` of each objective and metric, by name; or None.
        labels: A text for each member; or None.
    """

    def __init__(
        self,
        points: Tensor,
        values: Tensor,
        names: Sequence[str],
        *,
        maximize: Names | None = None,
        constraints: Mapping[str, Tensor] | None = None,
        metrics: Mapping[str, Tensor] | None = None,
        errors: Mapping[str, Tensor] | None = None,
        labels: Sequence[str] | None = None,
        _layout: Layout | None = None,
        _buffers: Sequence[Buffers] | None = None,
        _loss_weights: Floats | None = None,
        _seen: Sequence[Indices] = (),
        _rows: str | None = None,
    ) -> None:
        if points.ndim != 2 or values.shape != (len(points), len(names)) or len(points) == 0:
            raise ValueError(
                f"a front needs points [N, n] and values [N, {len(names)}] with N > 0, "
                f"got {list(points.shape)} and {list(values.shape)}"
            )
        self.points, self.values, self.names = points, values, tuple(map(str, names))
        self.metrics = dict(metrics or {})
        if wrong := [x for x, y in self.metrics.items() if y.shape != (len(self),) or x in names]:
            raise ValueError(f"the metrics {wrong} need names of their own, and one value a member")
        known = self._scalars
        chosen = [objective_index(x, known, "maximize") for x in read_names(maximize, "maximize")]
        self.maximize = tuple(name for j, name in enumerate(known) if j in chosen)
        self.constraints = dict(constraints or {})
        if wrong := [x for x, rows in self.constraints.items() if rows.shape[:1] != (len(points),)]:
            raise ValueError(f"the constraints {wrong} need one row for each of the members")
        self.errors = None if errors is None else dict(errors)
        shapes = {name: x.shape for name, x in (self.errors or {}).items()}
        if errors is not None and shapes != dict.fromkeys(known, (len(self),)):
            raise ValueError(f"errors needs one value a member for each of {list(known)}")
        self.labels = None if labels is None else tuple(map(str, labels))
        if self.labels is not None and (isinstance(labels, str) or len(self.labels) != len(self)):
            raise ValueError(f"labels needs one text for each of the {len(self)} members")
        self._layout, self._loss_weights = _layout, _loss_weights
        self._buffers = [{}] * len(points) if _buffers is None else list(_buffers)
        self._rows = _rows
        """Which rows the values are on: "training", "validation", "given", or None if unknown."""
        self._seen = list(_seen)
        """Fingerprints of the rows that have chosen or measured these members."""

    @classmethod
    def from_models(
        cls,
        objectives: Callable[..., Any],
        models: Any,
        data: Batches | None = None,
        *,
        maximize: Names | None = None,
        metrics: Names | None = None,
    ) -> "Front":
        """Measure models that you already have. All are kept, in order, and none is changed.

        Args:
            models: A list, or a dict by label, of modules, state dicts and fronts. A label may
                have a list. For a function of x, they are all fronts.
            maximize, metrics: As for ``evaluate``. Outputs also keep their roles in any fronts.
        """
        listed = _listed(models)
        fronts = [model for _, _, model in listed if isinstance(model, Front)]
        layout, buffers = None, None
        if fronts and len(fronts) == len(listed) and not any(x._layout for x in fronts):
            if len(sizes := {x.points.shape[1] for x in fronts}) > 1:
                raise ValueError(f"the fronts must share their variables, got {sorted(sizes)}")
            points = torch.cat([x.points.to(fronts[0].points) for x in fronts])
        elif isinstance(objectives, nn.Module):
            for place, _, model in listed:
                require_same_layers(objectives, model, place)
            given = [(place, model) for place, _, model in listed]
            points, layout, buffers = pooled(objectives, Layout.of(objectives), given)
        else:
            raise TypeError("the models are weights: pass a module or Objectives(model, fn)")
        labels: list[str] = []
        for i, (_, label, model) in enumerate(listed):
            count, own = (len(model), model.labels) if isinstance(model, Front) else (1, None)
            labels += [label] * count if label is not None else own or [str(i)] * count
        labelled = listed[0][1] is not None or any(x.labels for x in fronts)
        bare = cls(
            points,
            points[:, :0],
            (),
            labels=labels if labelled else None,
            _layout=layout,
            _buffers=buffers,
            _seen=list({x.tobytes(): x for front in fronts for x in front._seen}.values()),
        )
        return bare._measured(objectives, data, _roles(fronts, maximize, metrics))

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"Front({len(self)} members, {self.points.shape[1]} variables, names={self.names})"

    def __str__(self) -> str:
        return table.as_text(self._tabulated(most=1))

    def _repr_html_(self) -> str:
        return table.as_html(self._tabulated(most=1))

    def __getitem__(self, indices: int | slice | Sequence[int] | Tensor | np.ndarray) -> "Front":
        """Return a front of some members, chosen by an index, a slice, indices or a mask."""
        given = indices.cpu().numpy() if isinstance(indices, Tensor) else indices
        given = list(given) if isinstance(given, tuple) else given
        rows = np.atleast_1d(np.arange(len(self))[given]).tolist()
        return self._with(
            points=self.points[rows],
            values=self.values[rows],
            constraints={name: values[rows] for name, values in self.constraints.items()},
            metrics={name: values[rows] for name, values in self.metrics.items()},
            errors=self.errors and {name: x[rows] for name, x in self.errors.items()},
            labels=self.labels and [self.labels[i] for i in rows],
            _buffers=[self._buffers[i] for i in rows],
        )

    def nondominated(self, names: Sequence[str | int] | None = None) -> "Front":
        """Return the members that no other dominates in the objectives, or else in ``names``."""
        return self[choice.undominated(self._losses[:, self._positions(names)])]

    def hypervolume(self, reference: PerObjective) -> float:
        """Return the volume dominated up to ``reference``, a sequence or a dict by name.

        A dict that names a metric gives the volume in just what it names.
        """
        columns, worst = self._per_column(reference, "reference")
        return hypervolume(self._losses[:, columns], self._signs[columns] * worst)

    def knee(self, names: Sequence[str | int] | None = None) -> int:
        """Return the index of the best compromise, whatever the units.

        With each range over the front mapped to [0, 1], this is the member that alone dominates
        the most volume below 1.1. Outliers set no range. Where losses fall together, as a
        physics-informed network's do, their ranges mean nothing: it is then the least sum of the
        scaled losses.

        Args:
            names: The objectives and metrics to weigh; by default, the objectives.
        """
        columns = sorted(self._positions(names))
        weights = self._loss_weights if columns == self._positions(None) else None
        return choice.knee(self._losses[:, columns], weights)

    def select(self, weights: PerObjective) -> int:
        """Return the index of the member that fits ``weights``, a sequence or a dict by name.

        It has the least largest weighted value, on the ranges of ``knee``. Unlike a weighted sum,
        that reaches concave parts too. A dict may name metrics; a name left out has no weight.
        """
        columns, vector = self._per_column(weights, "weights", default=0.0)
        return choice.select(self._losses[:, columns], vector)

    def best(self, name: str | int, subject_to: Mapping[str, float] | None = None) -> int:
        """Return the index of the member that is best in one objective or metric.

        Args:
            name: Its name or position. Lower is better, unless ``maximize`` names it.
            subject_to: The worst acceptable values of objectives and metrics, by name.

        Raises:
            ValueError: If no member qualifies; the message says what the front offers.
        """
        column = objective_index(name, self._scalars, "best")
        limits = choice.read_limits({} if subject_to is None else subject_to, self._scalars)
        return choice.best(
            self._losses, len(self.names), self._scalars, self._signs, column, limits
        )

    def certify(
        self,
        objectives: Callable[..., Any],
        data: Batches,
        *,
        best: str | int,
        subject_to: Mapping[str, float],
        confidence: float = 0.95,
    ) -> int:
        """Return the index that is best among the members whose limits hold on new data.

        Args:
            data: Independent rows from the distribution of interest, which chose no member.
            best, subject_to: As for ``best``.
            confidence: The least share of such samples for which this does not return a member
                whose true values break a limit.

        Raises:
            ValueError: If the rows show that for no member; the message says why.
        """
        require_number("confidence", confidence, "from 0.5 to 0.999", lambda x: 0.5 <= x <= 0.999)
        goal = objective_index(best, self._scalars, "best")
        if not (asked := choice.read_limits(subject_to, self._scalars)):
            raise ValueError("subject_to needs a limit to certify; without any, use best()")
        columns, names = [*asked, goal], [self._scalars[j] for j in (*asked, goal)]
        outputs = _roles([self], None, None)
        fresh = self._measured(objectives, data, outputs)
        if missing := [name for name in names if name not in fresh._scalars]:
            raise ValueError(f"the objectives give no {missing}, only {list(fresh._scalars)}")
        if overlaps(Data(data, self.points.device), self._seen) or self._same_values(fresh):
            raise ValueError(
                "these rows have already chosen or measured the members, which flatters them; "
                "certify needs fresh rows, and the front as it was before it met them"
            )
        before, now = (
            self._losses[:, columns],
            fresh._losses[:, [*map(fresh._scalars.index, names)]],
        )
        sign = self._signs[list(asked)]
        limits = sign * list(asked.values())
        resampler = Resampler(objectives, data, self._members, self._layout, outputs, names[:-1])
        return certify(resampler, sign, limits, before, now, confidence)

    def state_dict(self, index: int) -> dict[str, Tensor]:
        """Return a member's whole state dict for the model, with its own buffers.

        A front that was loaded from a file without its frozen parameters lacks those.
        """
        state, loss_keys = whole_state(self, index), self._weights().loss_keys
        return {key: tensor for key, tensor in state.items() if key not in loss_keys}

    def load_into(self, module: nn.Module, index: int) -> nn.Module:
        """Copy a member into ``module`` and return it. Its values are those of eval mode.

        Given the ``Objectives`` rather than their model, this also sets the loss's parameters.
        """
        state, layout = module.state_dict(), self._weights()
        layout.require_fit(state, "the module")
        layout.with_frozen(state, "the front")
        state.update(self.state_dict(index))
        module.load_state_dict(state)
        if layout.loss_keys and layout.fits_loss_of(module):
            theirs, ours = loss_parameters(module, frozen=True), whole_state(self, index)
            for key in layout.loss_keys:
                theirs[key].detach().copy_(ours[key])
        return module

    def evaluate(
        self,
        objectives: Callable[..., Any],
        data: Batches | None = None,
        *,
        maximize: Names | None = None,
        metrics: Names | None = None,
        errors: bool = False,
    ) -> "Front":
        """Measure the members on other data or other objectives, which need no gradient.

        Outputs keep their roles by name: as constraints, as metrics, or as maximised.

        Args:
            maximize: Further outputs that are better when higher.
            metrics: Further outputs that are metrics.
            errors: Whether to find standard errors, which takes 200 more passes over the rows.

        Returns:
            A front of the same members in the same order, so some may be dominated or infeasible
            there.
        """
        front = self._measured(objectives, data, outputs := _roles([self], maximize, metrics))
        if not errors:
            return front
        names = front._scalars
        resampler = Resampler(objectives, data, self._members, self._layout, outputs, names)
        found = from_host(standard_errors(resampler, front._table), self.points)
        return front._with(errors=dict(zip(names, found.T, strict=True)))

    def plot(
        self,
        path: PathLike | None = None,
        *,
        ax: "Axes | None" = None,
        objectives: Sequence[str | int] | None = None,
        mark: int | None = None,
        label: str | None = None,
    ) -> "Figure":
        """Draw the front and return the matplotlib figure; with a ``path``, also save it.

        A path that ends in ``.html`` gets an interactive page instead, which needs Plotly.

        Args:
            ax: Axes of your own to draw on.
            objectives: The names or positions of the objectives or metrics to show, in order.
            mark: The index of a member to point out, such as ``knee()``.
            label: The front's name in the legend. Without it, members are grouped by ``labels``.
        """
        from .results.plot import Group, draw, save

        wanted, known = [objectives] if isinstance(objectives, str) else objectives, self._scalars
        usual = range(len(self.names if len(self.names) > 1 else known))
        columns = [
            objective_index(x, known, "objectives") for x in (usual if wanted is None else wanted)
        ]
        if objectives is not None and len(columns) < 2:
            raise ValueError(f"a plot needs at least two objectives, got {objectives!r}")
        names, together = [known[j] for j in columns], self._loss_weights is not None
        values, errors = self._table[:, columns], self._error_table
        errors = None if errors is None else errors[:, columns]
        sets = {"front": values}
        if mark is not None:
            is_knee = self._is_knee(mark) or self._is_knee(mark, columns)
            sets["knee" if is_knee else "marked"] = self[mark]._table[:, columns]
        groups = Group.split(values, errors, self.labels, label)
        figure = draw(sets, names, "", self.maximize, None, ax, together, groups)
        if path is not None and Path(path).suffix.lower() in (".html", ".htm"):
            self._write_page(path, columns, mark)
        elif path is not None:
            save(figure, path)
        return figure

    def to_csv(self, path: PathLike, *, points: bool = False) -> None:
        """Write the table, one row per member. With ``points``, it also has the variables."""
        table.write_csv(path, self._tabulated(most=np.inf, points=points))

    def to_pandas(self, *, points: bool = False) -> "DataFrame":
        """Return the table of ``to_csv``, indexed by member."""
        return table.as_frame(self._tabulated(most=np.inf, points=points))

    def save(self, path: PathLike) -> None:
        """Write the front atomically, with all that ``load_into`` needs."""
        files.write_front(path, self._parts)

    @classmethod
    def load(cls, path: PathLike) -> "Front":
        """Read a saved front, on the CPU."""
        parts = files.read_front(path)
        with decoding(str(path)):
            return cls(**parts)

    @property
    def _parts(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {x: getattr(self, x) for x in Front.__init__.__annotations__ if x != "return"}

    def _with(self, **changes: Any) -> "Front":
        return Front(**self._parts | changes)

    @property
    def _members(self) -> list[Member]:
        return list(map(Member, self.points, self._buffers))

    def _measured(self, objectives: Callable[..., Any], data: Any, outputs: Outputs) -> "Front":
        stored = self._losses[0, : len(self.names)]
        rows, found = measure(objectives, data, self._members, self._layout, outputs, stored)
        rows = rows.to(self.points.device)
        m, names = len(outputs.names), outputs.names
        elements = outputs.constraints.by_name(to_host(rows[:, m:]))
        return self._with(
            values=rows[:, :m] * rows.new_tensor(outputs.signs),
            names=names,
            maximize=outputs.maximize + outputs.higher,
            constraints={name: rows.new_tensor(part) for name, part in elements.items()},
            metrics={
                x: rows.new_tensor(part) for x, part in zip(outputs.metrics, found.T, strict=True)
            },
            errors=None,
            _rows=None if data is None else "given",
            _loss_weights=self._loss_weights if names == self.names else None,
            _seen=[*self._seen, *remembered(Data(data, self.points.device))],
        )

    def _same_values(self, other: "Front") -> bool:
        """Whether both were measured on the same rows, as far as their values tell."""
        shared = [name for name in self._scalars if name in other._scalars]
        ours, theirs = (x._table[:, x._positions(shared)] for x in (self, other))
        # Other rows may give the same few rates by chance, but not many of them.
        telling = len(np.unique(ours[np.isfinite(ours)])) >= _FEWEST_TELLING
        return telling and np.allclose(ours, theirs, rtol=1e-5, atol=0, equal_nan=True)

    def _positions(self, names: Sequence[str | int] | None) -> list[int]:
        """Return the columns of some objectives and metrics; by default, of the objectives."""
        if names is None:
            return list(range(len(self.names)))
        if not len(names := [names] if isinstance(names, str) else names):
            raise ValueError(f"names must hold at least one of {list(self._scalars)}")
        return list(dict.fromkeys(objective_index(x, self._scalars, "names") for x in names))

    def _per_column(
        self, given: PerObjective, label: str, default: float | None = None
    ) -> tuple[list[int], Floats]:
        """Read a number for each objective, or for each name in a dict that has a metric."""
        columns = self._positions(None)
        if isinstance(given, Mapping):
            named = by_position(given, self._scalars, label)
            if named.keys() - columns:
                columns = sorted(named)
            elif default is not None:
                named = dict.fromkeys(columns, default) | named
            given = {self._scalars[j]: value for j, value in named.items()}
        return columns, per_objective(given, [self._scalars[j] for j in columns], label)

    @property
    def _losses(self) -> Floats:
        """The objectives and metrics, with lower being better."""
        return self._signs * self._table

    @property
    def _signs(self) -> Floats:
        return signs(self._scalars, self.maximize)

    @property
    def _scalars(self) -> tuple[str, ...]:
        """The names of the objectives, and then of the metrics."""
        return (*self.names, *self.metrics)

    @property
    def _table(self) -> Floats:
        """Their values, in the user's sign."""
        return np.column_stack([to_host(x) for x in (self.values, *self.metrics.values())])

    @property
    def _error_table(self) -> Floats | None:
        if not self.errors:
            return None
        return np.column_stack([to_host(self.errors[name]) for name in self._scalars])

    def _tabulated(self, most: float, points: bool = False) -> table.Table:
        return table.Table(*self._columns(most, points), self._error_table, self.labels)

    def _columns(self, most: float, points: bool = False) -> tuple[Floats, list[str]]:
        """Return a table and its header, with the constraints of at ``most`` so many elements."""
        shown = {name: x for name, x in self.constraints.items() if x[0].numel() <= most}
        elements = (y for name, x in shown.items() for y in element_labels(name, x.shape[1:]))
        header = [*self._scalars, *elements]
        parts = [x.reshape(len(self), -1) for x in shown.values()]
        if points:
            header += [f"x{i + 1}" for i in range(self.points.shape[1])]
            parts.append(self.points)
        return np.hstack([self._table, *map(to_host, parts)]), table.distinct(header)

    def _write_page(self, path: PathLike, shown: list[int], mark: int | None) -> None:
        cells, header = self._columns(_MOST_HOVERED)
        for name, x in self.constraints.items():
            if (flat := to_host(x.reshape(len(self), -1))).shape[1] > _MOST_HOVERED:
                cells = np.column_stack([cells, flat.min(1), flat.max(1)])
                header += [f"least {name}", f"largest {name}"]
        marked = {"knee": self.knee()} if self.names else {}
        if mark is not None and not self._is_knee(mark):
            marked["marked"] = range(len(self))[mark]
        write_page(
            path,
            cells,
            header,
            len(self.names),
            shown,
            marked,
            fell_together=self._loss_weights is not None,
            signs=dict(zip(self._scalars, self._signs, strict=True)),
            errors={name: to_host(x) for name, x in (self.errors or {}).items()},
            labels=self.labels,
            rows=self._rows,
            has_weights=self._layout is not None,
        )

    def _is_knee(self, index: int, columns: list[int] | None = None) -> bool:
        values = self._losses[:, self._positions(columns)]
        usable = values.size and np.isfinite(values).all(1).any()
        return bool(usable) and np.array_equal(index, self.knee(columns))

    def _weights(self) -> Layout:
        if self._layout is None:
            raise ValueError("this front is over x, not over a module's weights; use front.points")
        return self._layout


def pooled(
    module: nn.Module, layout: Layout, models: Sequence[tuple[str, Any]]
) -> tuple[Tensor, Layout, list[Buffers]]:
    """Return modules, state dicts and the members of fronts as members for ``module``.

    Each of the ``models`` comes with its name in messages.
    """
    own, states = state_tensors(module), []
    like = layout.flatten(own)
    for place, model in models:
        some = [model]
        if isinstance(model, Front):
            theirs = model._weights().with_frozen(own, place)
            some = [state_views(theirs, *member) for member in model._members]
        states += [checked_state(layout, state, like, place) for state in some]
    return stack(layout, states, like)


def _roles(fronts: Sequence[Front], maximize: Names | None, metrics: Names | None) -> Outputs:
    """Give outputs the roles that they have in any of the ``fronts``, and these further ones."""
    higher, measured = read_names(maximize, "maximize"), read_names(metrics, "metrics")
    limits = {x: (None, None) for front in fronts for x in front.constraints if x not in measured}
    known = {name for front in fronts for name in front._scalars}
    return Outputs(
        [*(name for front in fronts for name in front.maximize), *higher],
        limits,
        metrics=[*(name for front in fronts for name in front.metrics), *measured],
        optional={*known, *limits} - {*higher, *measured},
    )


def _listed(models: Any) -> list[tuple[str, str | None, Any]]:
    """Return each model after its name in messages and its label."""
    if isinstance(models, Mapping) and not any(isinstance(x, Tensor) for x in models.values()):
        listed: list[tuple[str, str | None, Any]] = [
            (f"models[{key!r}]", str(key), model)
            for key, some in models.items()
            for model in (some if isinstance(some, list | tuple) else [some])
        ]
    elif isinstance(models, list | tuple):
        listed = [(f"models[{i}]", None, model) for i, model in enumerate(models)]
    else:
        listed = [("models", None, models)]
    if not listed:
        raise ValueError("models is empty; pass at least one module, state dict or Front")
    return listed


def whole_state(front: Front, index: int) -> dict[str, Tensor]:
    """Return a member's state dict together with the parameters of its loss."""
    if not -len(front) <= index < len(front):
        raise IndexError(f"there is no member {index} in a front of {len(front)}")
    own = {key: tensor.clone() for key, tensor in front._buffers[index].items()}
    return front._weights().state_dict(front.points[index]) | own
