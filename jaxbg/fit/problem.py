"""A least-squares problem: what is predicted, what was observed, and which parameters are free."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbg.errors import InputError, unknown_name
from jaxbg.fit.parameters import Box, Parameter
from jaxbg.network.base import BaseModel

_STATIC = {"static": True}


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """Observations `y` against `x`. Each adds `weight * (predicted - y)^2` to the loss.

    With `log`, logarithms are compared. A point of weight 0 is left out. Series with one `panel` share a
    plot.
    """

    name: str
    x: Any
    y: Any
    _: dataclasses.KW_ONLY
    weight: Any = 1.0
    log: bool = False
    x_label: str = ""
    y_label: str = ""
    panel: str = ""

    def __post_init__(self) -> None:
        x, y, weight = (np.array(part, dtype=float, ndmin=1) for part in (self.x, self.y, self.weight))
        if y.ndim != 1 or x.shape != y.shape or weight.shape not in ((1,), y.shape):
            raise InputError(
                f"{self.name}: x, y and weight must be flat and of one length, "
                f"but have the shapes {x.shape}, {y.shape} and {weight.shape}."
            )
        weight = np.broadcast_to(weight, y.shape)
        for bad, cause in (
            (~(np.isfinite(weight) & (weight >= 0)), "has a weight that is negative or not finite"),
            (~np.isfinite(y) & (weight > 0), "is not a finite number. Remove it, or give it weight 0"),
            (self.log & (y <= 0) & (weight > 0), "is not above 0, so it cannot be compared as a logarithm"),
        ):
            if bad.any():
                raise InputError(f"{self.name}: the point at index {np.argmax(bad)} {cause}.")
        for name, part in (("x", x), ("y", y), ("weight", weight)):
            object.__setattr__(self, name, part)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Find the `parameters` that bring `predict(values, data)` nearest to `observed`.

    `values` maps the free and `fixed` names to numbers. Given a `model`, `predict` gets that model with those
    numbers set instead. It returns an array for each series, in order or by name, or one array with all
    of them; with nothing observed, it returns the residuals. Arrays and floats in `data` are arguments of the
    compiled code, so a problem with the same `predict` and other data of the same shapes compiles nothing.
    """

    predict: Callable[[Any, Any], Any]
    parameters: Sequence[Parameter]
    observed: Sequence[Series] = ()
    _: dataclasses.KW_ONLY
    data: Any = None
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict)
    model: BaseModel | None = None
    name: str = "fit"

    def __post_init__(self) -> None:
        if isinstance(self.observed, Series):
            object.__setattr__(self, "observed", (self.observed,))
        for kind, names in (("parameter", self.parameters), ("series", self.observed)):
            listed = [item.name for item in names]
            if repeated := [name for name in listed if listed.count(name) > 1]:
                raise InputError(f"{self.name}: the {kind} {repeated[0]!r} is listed twice.")
        free = tuple(parameter for parameter in self.parameters if parameter.name not in self.fixed)
        if not free:
            raise InputError(f"{self.name}: no parameter is free. List at least one that is not in `fixed`.")
        for name, value in self.fixed.items():
            if not np.isfinite(value):
                raise InputError(f"{self.name}: {name} is fixed at {value}, which is not a finite number.")
        if self.model is not None:
            self.model.set(self.fixed)
            free = tuple(_within_domain(parameter, self.model) for parameter in free)
        object.__setattr__(self, "parameters", free)

    def fix(self, values: Mapping[str, float]) -> "Problem":
        """The same problem with some parameters held at these values."""
        known = [*(p.name for p in self.parameters), *self.fixed, *(self.model.names if self.model else ())]
        for name in values:
            if name not in known:
                raise unknown_name("parameter", name, known)
        return dataclasses.replace(self, fixed={**self.fixed, **values})

    def loss(self, values: Mapping[str, float]) -> float:
        """The weighted sum of squares at these values of the free parameters."""
        return float(np.sum(np.square(self._evaluate(values)[0])))

    def predicted(self, values: Mapping[str, float]) -> dict[str, np.ndarray]:
        """What these values of the free parameters predict for each series."""
        return self.by_series(self._evaluate(values)[1])

    def by_series(self, joined: Any) -> dict[str, np.ndarray]:
        """Cut predictions that lie end to end into the series."""
        parts = np.split(np.asarray(joined), np.cumsum([len(series.y) for series in self.observed], dtype=int))
        return {series.name: part for series, part in zip(self.observed, parts, strict=False)}

    def objective(self) -> "Objective":
        """The problem as a function of the optimisers' coordinates."""
        numbers, rest = eqx.partition(self.data, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
        constants, structure = jax.tree.flatten(rest)
        y, weight = (np.concatenate([[], *(getattr(s, part) for s in self.observed)]) for part in ("y", "weight"))
        series = tuple((s.name, len(s.y), s.log) for s in self.observed)
        targets = np.where(weight > 0, y, 1.0)
        np.log(targets, out=targets, where=_is_logarithmic(series))
        fixed = {name: np.float64(value) for name, value in self.fixed.items()}
        objective = Objective(
            box=Box.of(self.parameters),
            fixed=fixed,
            model=self.model,
            numbers=numbers,
            targets=targets,
            root_weights=np.sqrt(weight),
            predict=self.predict,
            names=tuple(parameter.name for parameter in self.parameters),
            series=series,
            constants=(structure, tuple(constants)),
        )
        return jax.device_put(objective)

    def _evaluate(self, values: Mapping[str, float]) -> tuple[Array, Array]:
        if missing := [parameter.name for parameter in self.parameters if parameter.name not in values]:
            raise InputError(f"{self.name}: there is no value for {', '.join(missing)}.")
        return _at_values(self.objective(), np.array([values[p.name] for p in self.parameters], dtype=float))


# Not an equinox module: JAX flattens a dataclass natively, which counts when a call takes microseconds.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A problem as JAX sees it. Calling it at a point of the box gives the residuals and the predictions."""

    box: Box
    fixed: dict[str, Any]
    model: BaseModel | None
    numbers: Any
    targets: Any  # the observations or their logarithms, end to end
    root_weights: Any
    predict: Callable[[Any, Any], Any] = dataclasses.field(metadata=_STATIC)
    names: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    series: tuple[tuple[str, int, bool], ...] = dataclasses.field(metadata=_STATIC)  # name, size, log
    constants: tuple[Any, tuple[Any, ...]] = dataclasses.field(metadata=_STATIC)  # the rest of the data

    def __call__(self, point: Float[Array, " parameters"]) -> tuple[Array, Array]:
        return self.at_values(self.box.values(point))

    def loss(self, point: Float[Array, " parameters"]) -> Float[Array, ""]:
        return jnp.sum(self(point)[0] ** 2)

    def at_values(self, vector: Float[Array, " parameters"]) -> tuple[Array, Array]:
        values = {**self.fixed, **{name: vector[position] for position, name in enumerate(self.names)}}
        data = eqx.combine(self.numbers, jax.tree.unflatten(*self.constants))
        output = self.predict(values if self.model is None else self.model.set(values), data)
        if not self.series:
            residuals = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(output)]).astype(float)
            return residuals, residuals
        predictions = self._joined(output)
        compared = jnp.where(self.root_weights > 0, predictions, 1.0)
        if (log := _is_logarithmic(self.series)).any():
            compared = jnp.where(log, jnp.log(jnp.where(log, compared, 1.0)), compared)
        return self.root_weights * (compared - self.targets), predictions

    def _joined(self, output: Any) -> Array:
        """The series' predictions, end to end."""
        if isinstance(output, Mapping):
            for name, *_ in self.series:
                if name not in output:
                    raise unknown_name("prediction", name, output)
            output = [output[name] for name, *_ in self.series]
        if not isinstance(output, list | tuple):
            joined, total = jnp.ravel(output).astype(float), sum(size for _, size, _ in self.series)
            if joined.size != total:
                raise InputError(f"There are {joined.size} predicted values for {total} observed points.")
            return joined
        if len(output) != len(self.series):
            raise InputError(f"There are {len(output)} predictions for {len(self.series)} observed series.")
        parts = [jnp.ravel(jnp.asarray(part, dtype=float)) for part in output]
        for (name, size, _), part in zip(self.series, parts, strict=True):
            if part.size != size:
                raise InputError(f"{name}: there are {part.size} predicted values for {size} observed points.")
        return jnp.concatenate(parts)


def _is_logarithmic(series: tuple[tuple[str, int, bool], ...]) -> np.ndarray:
    return np.repeat([log for *_, log in series], [size for _, size, _ in series]).astype(bool)


_at_values = jax.jit(Objective.at_values)


def _within_domain(parameter: Parameter, model: BaseModel) -> Parameter:
    """Check that the model takes every value within the bounds, and give the parameter the model's unit."""
    quantity = model.quantities[model.position(parameter.name)]
    lowest = np.finfo(float).tiny if parameter.log else -np.finfo(float).max
    for bound in np.clip([parameter.lower, parameter.upper], lowest, np.finfo(float).max):
        try:
            model.set({parameter.name: bound})
        except InputError as error:
            raise InputError(f"The bounds of {parameter.name} are too wide. At one of them, {error}") from error
    return dataclasses.replace(parameter, unit=parameter.unit or quantity.unit)
