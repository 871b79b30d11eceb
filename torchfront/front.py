"""A Pareto front: its members, choosing among them, and turning them into models."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from .base.arrays import Floats, to_host
from .base.constraints import labels as element_labels
from .base.storage import decoding, read, require_format, write
from .base.trees import map_tensors
from .base.types import Batches, Names, PathLike, PerObjective
from .evaluation.measuring import measure
from .models.layout import Layout, loss_parameters, read_buffers
from .models.outputs import Outputs
from .objectives import objective_index, per_objective, read_names, signs
from .results import choice, table
from .results.page import write_page
from .sets.member import Buffers, Member
from .sets.volume import hypervolume

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_FORMAT, _VERSION = "torchfront front", 3
# A page gives only the range of a constraint with more elements.
_MOST_HOVERED = 8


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

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"Front({len(self)} members, {self.points.shape[1]} variables, names={self.names})"

    def __str__(self) -> str:
        return table.as_text(*self._columns(most=1))

    def _repr_html_(self) -> str:
        return table.as_html(*self._columns(most=1))

    def __getitem__(self, indices: int | slice | Sequence[int] | Tensor | np.ndarray) -> "Front":
        """Return a front of some members, chosen by an index, a slice, indices or a mask."""
        given = indices.cpu().numpy() if isinstance(indices, Tensor) else indices
        given = list(given) if isinstance(given, tuple) else given
        rows = np.atleast_1d(np.arange(len(self))[given]).tolist()
        return Front(
            self.points[rows],
            self.values[rows],
            self.names,
            maximize=self.maximize,
            constraints={name: values[rows] for name, values in self.constraints.items()},
            metrics={name: values[rows] for name, values in self.metrics.items()},
            errors=self.errors and {name: x[rows] for name, x in self.errors.items()},
            labels=self.labels and [self.labels[i] for i in rows],
            _layout=self._layout,
            _buffers=[self._buffers[i] for i in rows],
            _loss_weights=self._loss_weights,
        )

    def hypervolume(self, reference: PerObjective) -> float:
        """Return the volume dominated up to ``reference``, a sequence or a dict by name."""
        worst = per_objective(reference, self.names, "reference")
        return hypervolume(self._values, self._signs * worst)

    def knee(self) -> int:
        """Return the index of the best compromise, whatever the objectives' units.

        With each objective's range over the front mapped to [0, 1], this is the member that
        alone dominates the most volume below 1.1. Where losses fall together, as a physics-informed
        network's do, their ranges mean nothing: it is then the least sum of the scaled losses.
        """
        return choice.knee(self._values, self._loss_weights)

    def select(self, weights: PerObjective) -> int:
        """Return the index of the member that fits ``weights``, a sequence or a dict by name.

        It has the least largest weighted objective, each range over the front mapped to [0, 1].
        Unlike a weighted sum, that reaches concave parts too. A name left out has no weight.
        """
        if isinstance(weights, Mapping):
            weights = {**dict.fromkeys(self.names, 0.0), **weights}
        return choice.select(self._values, per_objective(weights, self.names, "weights"))

    def best(self, name: str | int, subject_to: Mapping[str, float] | None = None) -> int:
        """Return the index of the member that is best in one objective or metric.

        Args:
            name: Its name or position. Lower is better, unless ``maximize`` names it.
            subject_to: The worst acceptable values of objectives and metrics, by name.

        Raises:
            ValueError: If no member qualifies; the message says what the front offers.
        """
        column = objective_index(name, self._scalars, "best")
        sign, m = signs(self._scalars, self.maximize), len(self.names)
        return choice.best(sign * self._table, m, self._scalars, sign, column, subject_to or {})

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
    ) -> "Front":
        """Measure the members on other data or other objectives, which need no gradient.

        Outputs keep their roles by name: as constraints, as metrics, or as maximised.

        Args:
            maximize: Further outputs that are better when higher.
            metrics: Further outputs that are metrics.

        Returns:
            A front of the same members in the same order, so some may be dominated or infeasible
            there.
        """
        members = list(map(Member, self.points, self._buffers))
        higher, measured = read_names(maximize, "maximize"), read_names(metrics, "metrics")
        limits = {name: (None, None) for name in self.constraints if name not in measured}
        outputs = Outputs(
            self.maximize + higher,
            limits,
            metrics=(*self.metrics, *measured),
            optional={*self._scalars, *limits} - {*higher, *measured},
        )
        rows, found = measure(objectives, data, members, self._layout, outputs, self._values[0])
        rows = rows.to(self.points.device)
        m, names = len(outputs.names), outputs.names
        elements = outputs.constraints.by_name(to_host(rows[:, m:]))
        return Front(
            self.points,
            rows[:, :m] * rows.new_tensor(outputs.signs),
            names,
            maximize=outputs.maximize + outputs.higher,
            constraints={name: rows.new_tensor(part) for name, part in elements.items()},
            metrics={
                x: rows.new_tensor(part) for x, part in zip(outputs.metrics, found.T, strict=True)
            },
            _layout=self._layout,
            _buffers=self._buffers,
            _loss_weights=self._loss_weights if names == self.names else None,
        )

    def plot(
        self,
        path: PathLike | None = None,
        *,
        ax: "Axes | None" = None,
        objectives: Sequence[str | int] | None = None,
        mark: int | None = None,
    ) -> "Figure":
        """Draw the front and return the matplotlib figure; with a ``path``, also save it.

        A path that ends in ``.html`` gets an interactive page instead, which needs Plotly.

        Args:
            ax: Axes of your own to draw on.
            objectives: The names or positions of the objectives or metrics to show, in order.
            mark: The index of a member to point out, such as ``knee()``.
        """
        from .results.plot import draw, save

        wanted, known = [objectives] if isinstance(objectives, str) else objectives, self._scalars
        usual = range(len(self.names if len(self.names) > 1 else known))
        columns = [
            objective_index(x, known, "objectives") for x in (usual if wanted is None else wanted)
        ]
        if objectives is not None and len(columns) < 2:
            raise ValueError(f"a plot needs at least two objectives, got {objectives!r}")
        fronts = {"front": self}
        if mark is not None:
            fronts["knee" if self._is_knee(mark) else "marked"] = self[mark]
        sets = {label: front._table[:, columns] for label, front in fronts.items()}
        names, together = [known[j] for j in columns], self._loss_weights is not None
        figure = draw(sets, names, "", self.maximize, None, ax, together)
        if path is not None and Path(path).suffix.lower() in (".html", ".htm"):
            self._write_page(path, columns, mark)
        elif path is not None:
            save(figure, path)
        return figure

    def to_csv(self, path: PathLike, *, points: bool = False) -> None:
        """Write one row per member: values, metrics, constraints, and variables with ``points``."""
        table.write_csv(path, *self._columns(most=np.inf, points=points))

    def to_pandas(self, *, points: bool = False) -> "DataFrame":
        """Return the table of ``to_csv``, indexed by member."""
        from pandas import DataFrame

        cells, header = self._columns(most=np.inf, points=points)
        return DataFrame(cells, columns=header).rename_axis("member")

    def save(self, path: PathLike) -> None:
        """Write the front atomically, with all that ``load_into`` needs."""
        content = {
            "format": _FORMAT,
            "version": _VERSION,
            "names": list(self.names),
            "points": self.points.cpu(),
            "values": self.values.cpu(),
            "maximize": list(self.maximize),
            "constraints": map_tensors(Tensor.cpu, self.constraints),
            "metrics": map_tensors(Tensor.cpu, self.metrics),
            "layout": self._layout and self._layout.encode(),
            "buffers": map_tensors(Tensor.cpu, self._buffers),
            "loss_weights": None if self._loss_weights is None else self._loss_weights.tolist(),
        }
        write(content, path)

    @classmethod
    def load(cls, path: PathLike) -> "Front":
        """Read a saved front, on the CPU."""
        content = read(path)
        require_format(content, _FORMAT, _VERSION, str(path))
        with decoding(str(path)):
            layout = content["layout"] and Layout.decode(content["layout"], torch.device("cpu"))
            points, buffers = content["points"], None
            if content["version"] > 1:
                buffers = read_buffers(content["buffers"], len(points), layout, points.device)
            names, weights = content["names"], content.get("loss_weights")
            return cls(
                points,
                content["values"],
                names,
                maximize=content.get("maximize"),
                constraints=content.get("constraints"),
                metrics=content.get("metrics"),
                _layout=layout,
                _buffers=buffers,
                _loss_weights=weights and per_objective(weights, names, "loss_weights"),
            )

    @property
    def _values(self) -> Floats:
        """The values as losses."""
        return self._signs * to_host(self.values)

    @property
    def _signs(self) -> Floats:
        return signs(self.names, self.maximize)

    @property
    def _scalars(self) -> tuple[str, ...]:
        """The names of the objectives, and then of the metrics."""
        return (*self.names, *self.metrics)

    @property
    def _table(self) -> Floats:
        """Their values, in the user's sign."""
        return np.column_stack([to_host(x) for x in (self.values, *self.metrics.values())])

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
        together = self._loss_weights is not None
        write_page(path, cells, header, len(self.names), shown, marked, together)

    def _is_knee(self, index: int) -> bool:
        usable = self.names and np.isfinite(self._values).all(1).any()
        return bool(usable) and np.array_equal(index, self.knee())

    def _weights(self) -> Layout:
        if self._layout is None:
            raise ValueError("this front is over x, not over a module's weights; use front.points")
        return self._layout


def whole_states(front: Front, model: Mapping[str, Tensor]) -> list[dict[str, Tensor]]:
    """Return each member's ``whole_state``, with what the file left out taken from a ``model``."""
    fixed = front._weights().with_frozen(model, "init").fixed
    return [fixed | whole_state(front, i) for i in range(len(front))]


def whole_state(front: Front, index: int) -> dict[str, Tensor]:
    """Return a member's state dict together with the parameters of its loss."""
    if not -len(front) <= index < len(front):
        raise IndexError(f"there is no member {index} in a front of {len(front)}")
    own = {key: tensor.clone() for key, tensor in front._buffers[index].items()}
    return front._weights().state_dict(front.points[index]) | own
