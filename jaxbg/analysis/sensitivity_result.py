"""Tables of sensitivities."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxbg.errors import unknown_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """How the output `of` answers to each input. `table["scale:K"]` is an elasticity.

    An elasticity is d ln(output) / d ln(input): the percent that the output moves for 1% of the input. It
    is 0 for an input of 0, and NaN for an output of 0, where `derivative` still tells.
    """

    of: str
    value: float
    unit: str
    names: tuple[str, ...]
    inputs: np.ndarray
    input_units: tuple[str, ...]
    derivatives: np.ndarray

    @property
    def elasticities(self) -> dict[str, float]:
        """By name, from the largest in size to the smallest."""
        return {self.names[index]: float(self._elasticities[index]) for index in self._ranking}

    def __getitem__(self, name: str) -> float:
        return float(self._elasticities[self._position(name)])

    def derivative(self, name: str) -> float:
        """In the output's unit for each unit of the input."""
        return float(self.derivatives[self._position(name)])

    def only(self, names: Iterable[str]) -> "Sensitivity":
        """The table for some of the inputs."""
        kept = [self._position(name) for name in dict.fromkeys(names)]
        return dataclasses.replace(
            self,
            names=tuple(self.names[index] for index in kept),
            inputs=self.inputs[kept],
            input_units=tuple(self.input_units[index] for index in kept),
            derivatives=self.derivatives[kept],
        )

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each input, ranked."""
        import pandas as pd

        columns = {"input": self.names, "value": self.inputs, "unit": self.input_units}
        table = pd.DataFrame(columns | {"elasticity": self._elasticities, "derivative": self.derivatives})
        return table.iloc[self._ranking].reset_index(drop=True)

    def plot(self, top: int = 20) -> "Figure":
        """Bars for the largest elasticities."""
        from jaxbg.report.sensitivity import plot_elasticities

        return plot_elasticities(self, top)

    @property
    def _elasticities(self) -> np.ndarray:
        return self.derivatives * self.inputs / (self.value or np.nan) + 0.0  # without negative zeros

    @property
    def _ranking(self) -> np.ndarray:
        return np.argsort(-np.abs(self.derivatives * self.inputs), kind="stable")

    def _position(self, name: str) -> int:
        if name not in self.names:
            raise unknown_name("input", name, self.names)
        return self.names.index(name)


@dataclasses.dataclass(frozen=True, eq=False)
class TraceSensitivity:
    """`table["scale:K"]` is d trace / d ln(input) at the times `t`, in the trace's unit."""

    of: str
    unit: str
    t: np.ndarray  # s, from the start of the beat or the run
    trace: np.ndarray
    names: tuple[str, ...]
    changes: np.ndarray  # (times, names)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise unknown_name("input", name, self.names)
        return self.changes[:, self.names.index(name)]

    @property
    def root_mean_squares(self) -> dict[str, float]:
        """Each input's sensitivity over time as one number, from the largest to the smallest."""
        order = np.argsort(self.t)
        t, squares = self.t[order], self.changes[order] ** 2
        sizes = np.sqrt(np.trapezoid(squares, t, axis=0) / np.ptp(t) if np.ptp(t) else squares.mean(axis=0))
        return {self.names[index]: float(sizes[index]) for index in np.argsort(-sizes, kind="stable")}

    def to_dataframe(self) -> "pd.DataFrame":
        import pandas as pd

        unit = f" ({self.unit})" if self.unit else ""
        columns = {f"d {self.of} / d ln {name}{unit}": self[name] for name in self.names}
        return pd.DataFrame({"time (s)": self.t, self.of + unit: self.trace} | columns)

    def plot(self, top: int = 8) -> "Figure":
        """The trace, and under it the largest sensitivities."""
        from jaxbg.report.sensitivity import plot_trace_sensitivity

        return plot_trace_sensitivity(self, top)
