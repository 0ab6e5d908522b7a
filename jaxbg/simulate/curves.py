"""Current-voltage curves, and the cycling rates of transporters."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model
from jaxbg.simulate.api import simulate
from jaxbg.simulate.clamps import VoltageClamp
from jaxbg.simulate.protocol import setting
from jaxbg.simulate.record import Record
from jaxbg.simulate.stationary import resting_currents, resting_turnover
from jaxbg.solve.program import AnyArray, is_traced, namespace
from jaxbg.solve.runtime import require_float64

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MEASURES = ("steady", "open", "peak", "end")
# Fractions of a step at which to look for the peak. They are 2% apart, which misses it by less than 0.01%.
_PEAK_TIMES = np.geomspace(1e-5, 1, 600)


class IVCurve(Record):
    """`curve["Na"]` is a current at each of `voltages` (mV), outward positive, in `curve.unit("Na")`."""

    voltages: AnyArray
    currents: AnyArray  # (voltages, names)
    names: tuple[str, ...] = eqx.field(static=True)
    units: tuple[str, ...] = eqx.field(static=True)
    measure: str = eqx.field(static=True)

    def __getitem__(self, name: str) -> AnyArray:
        return self.currents[..., self._column(name)]

    def unit(self, name: str) -> str:
        return self.units[self._column(name)]

    def to_dataframe(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {f"{name} ({self.unit(name)})": np.asarray(self[name]) for name in self.names}
        return pd.DataFrame({"V (mV)": np.asarray(self.voltages)} | columns)

    def plot(self, names: Iterable[str] | None = None) -> "Figure":
        """A panel for each current."""
        from jaxbg.report.curves import plot_iv_curve

        return plot_iv_curve(self, self.names if names is None else names)

    def _column(self, name: str) -> int:
        if name not in self.names:
            raise unknown_name("current", name, self.names)
        return self.names.index(name)


def iv_curve(
    model: BaseModel,
    voltages: Any,
    measure: str = "steady",
    *,
    hold: Any = -80.0,
    hold_for: Any = 10.0,
    duration: Any = 0.5,
    **solving: Any,
) -> IVCurve:
    """Every current of a model against `voltages`, in mV. JAX can transform it. The `measure` is one of:

    - "steady": with gates and transporters at rest, at the model's concentrations;
    - "open": the same with every gate open;
    - "peak", "end": the largest or the last value in a step of `duration` seconds, which follows `hold_for`
      seconds at `hold` mV. These two are simulated, with `solving` as keywords for `simulate`.
    """
    require_float64()
    if measure not in MEASURES:
        raise unknown_name("measure", measure, MEASURES)
    voltages = setting("A voltage", voltages, "mV", "real")
    if np.ndim(voltages) > 1 or not np.size(voltages):
        raise InputError("An I-V curve takes a list of voltages, in mV.")
    voltages = voltages.reshape(-1)
    if measure in ("peak", "end"):
        return _stepped(model, voltages, measure, VoltageClamp([(hold_for, hold)]), duration, solving)
    if solving:
        raise InputError(
            f"The {measure} curve is worked out without a solver, and takes no {next(iter(solving))}. "
            "To change a concentration, pass model.set(...)."
        )
    model = _bond_graph(model, f'The {measure} curve needs one: use measure="end" or "peak".')
    if not model.structure.has_membrane:
        raise InputError(f"{model.name} has no membrane, and so no currents. Add a Membrane.")
    names, program = resting_currents(model.structure, measure == "open")
    (currents,) = program(_values_with(model, {"V": voltages}))
    return IVCurve(voltages, currents, names, ("pA",) * len(names), measure)


def cycling_rate(
    model: BaseModel,
    transporter: str,
    conditions: Mapping[str, Any] | None = None,
    /,
    *,
    reaction: str | None = None,
    **by_keyword: Any,
) -> AnyArray:
    """The steady turns of each transporter in 1/s, with the voltage and the concentrations held.

    Conditions are named as in `Model.set`, such as V=voltages or Nai=concentrations, and broadcast against
    each other. The rate is positive in the direction of `reaction`, by default the cycle's first; a
    transporter with several cycles needs it. JAX can transform the function.
    """
    require_float64()
    model = _bond_graph(model, "A cycling rate needs the states of a Transporter.")
    if transporter not in model.structure.transporters:
        raise unknown_name("transporter", transporter, model.structure.transporters)
    known = [spec.name for spec in model.structure.reactions if spec.owner == transporter]
    if reaction not in (None, *known):
        raise unknown_name("reaction", reaction, known, transporter)
    values = _values_with(model, {**(conditions or {}), **by_keyword})
    return resting_turnover(model.structure, transporter, reaction)(values)[0][..., 0][()]


def _bond_graph(model: BaseModel, remedy: str) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{getattr(model, 'name', model)} is not a bond graph. {remedy}")
    return model


def _values_with(model: Model, conditions: Mapping[str, Any]) -> AnyArray:
    """The model's values, with the conditions' axes in front."""
    xp = namespace(model, conditions)
    values = xp.asarray(model.values)
    for name, given in conditions.items():
        quantity = model.quantities[position := model.position(name)]
        numbers = setting(name, given, quantity.unit, quantity.domain)[..., None]
        try:
            np.broadcast_shapes(numbers.shape, values.shape)
        except ValueError:
            raise InputError(
                f"{name} has the shape {numbers.shape[:-1]}, which does not go with the other conditions' "
                f"{values.shape[:-1]}. For a grid, give one of them as a column: {name}[:, None]."
            ) from None
        values = xp.where(np.arange(values.shape[-1]) == position, numbers, values)
    return values


def _stepped(
    model: BaseModel, voltages: AnyArray, measure: str, hold: VoltageClamp, duration: Any, solving: Any
) -> IVCurve:
    duration = setting("The duration", duration, "s", "positive")
    held = simulate(model, hold, traces=None, **solving)
    outputs = [name for name in held.names if name.startswith("current:") and name != "current:stimulus"]
    if not outputs:
        raise InputError(f"{model.name} names no currents. Read its outputs from a VoltageClamp instead.")
    times = duration * (_PEAK_TIMES if measure == "peak" else np.ones(1))

    def measured(voltage: AnyArray) -> AnyArray:
        run = simulate(model, VoltageClamp([(duration, voltage)]), start=held, times=times, **solving)
        traces = namespace(run).stack(list(run.traces(outputs).values()))
        return traces[np.arange(len(outputs)), abs(traces).argmax(axis=1)]

    if is_traced(held, voltages, duration):
        currents = jax.vmap(measured)(voltages)
    else:
        currents = np.stack([measured(voltage) for voltage in voltages])
    names = tuple(name.removeprefix("current:") for name in outputs)
    return IVCurve(voltages, currents, names, tuple(map(held.unit, outputs)), measure)
