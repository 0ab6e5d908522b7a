"""The result of a fit, and its file."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxbg.errors import InputError
from jaxbg.files import PathLike, write_text
from jaxbg.fit.problem import Series
from jaxbg.fit.uncertainty import Combination
from jaxbg.network.base import BaseModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT, _VERSION = "jaxbg fit", 1
AnyModel = TypeVar("AnyModel", bound=BaseModel)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The best of a fit's starts. `print(fit)` gives a summary."""

    name: str
    parameters: Mapping[str, float]
    fixed: Mapping[str, float]
    units: Mapping[str, str]
    loss: float  # the weighted sum of squares
    converged: bool
    message: str
    seed: int
    losses: np.ndarray  # where each start ended; infinite where the prediction was not finite
    agreed: int  # the starts that ended at the best loss or at the best point
    evaluations: int  # of the Jacobian, over all starts
    standard_errors: Mapping[str, float]  # infinite where the loss is flat; NaN if no point is left for the noise
    correlations: np.ndarray  # in the order of `parameters`; NaN where the loss is flat
    unidentified: tuple[Combination, ...]
    at_bounds: tuple[str, ...]
    observed: tuple[Series, ...]
    predicted: Mapping[str, np.ndarray]

    @property
    def starts(self) -> int:
        return len(self.losses)

    @property
    def values(self) -> dict[str, float]:
        """The fitted and the fixed parameters."""
        return {**self.parameters, **self.fixed}

    @property
    def notes(self) -> list[str]:
        """What to know before trusting the parameters."""
        notes = [] if self.converged else [self.message]
        if self.agreed == 1 and self.starts > 1:
            notes.append("Only one start reached this loss, so a lower one may exist. Use more starts.")
        if failed := int(np.sum(np.isinf(self.losses))):
            notes.append(f"The prediction was not finite at {failed} of the {self.starts} starts.")
        if self.at_bounds:
            notes.append(f"At a bound: {', '.join(self.at_bounds)}.")
        if self.unidentified:
            notes.append(f"The data do not identify: {'; '.join(map(str, self.unidentified))}.")
        return notes

    def apply(self, model: AnyModel) -> AnyModel:
        """A copy of the model with the fitted and the fixed values."""
        return model.set(self.values)

    def plot(self) -> "Figure":
        """The prediction over the data."""
        from jaxbg.report.fit import plot_fit

        return plot_fit(self)

    def summary(self) -> dict[str, Any]:
        """The result without its data, as a command's JSON has it."""
        return {
            "loss": self.loss,
            "parameters": self.values,
            "units": dict(self.units),
            "converged": self.converged,
            "starts": self.starts,
            "agreed": self.agreed,
            "standard_errors": dict(self.standard_errors),
            "correlations": self.correlations.tolist(),
            "unidentified": [str(combination) for combination in self.unidentified],
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        lines = [f"{self.name}: loss {self.loss:.7g}, {state}, {self.agreed} of {self.starts} starts agreed"]
        for name, value in self.parameters.items():
            lines.append(f"  {name} = {value:.6g} +/- {self.standard_errors[name]:.2g} {self.units[name]}".rstrip())
        lines += [f"  {name} = {value:.6g} (fixed)" for name, value in self.fixed.items()]
        return "\n".join(lines + self.notes)

    def save(self, path: PathLike) -> None:
        """Write everything, the data too, as JSON."""
        content = {"format": _FORMAT, "version": _VERSION, **_plain(self)}
        write_text(path, json.dumps(content, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Fit":
        try:
            content = json.loads(Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not a saved fit, or is cut short: {error}.") from error
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise InputError(f"{path} is not a saved fit. Give a file that Fit.save or --out wrote.")
        if content.get("version") != _VERSION:
            raise InputError(f"{path} has format version {content.get('version')}, not {_VERSION}. Upgrade jaxbg.")
        try:
            return cls(**_restored({field.name: content[field.name] for field in dataclasses.fields(cls)}))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path} is a damaged fit ({error!r}). Run the fit again.") from error


def _plain(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become the text that `float` reads back."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _restored(fields: dict[str, Any]) -> dict[str, Any]:
    for key in ("parameters", "fixed", "standard_errors"):
        fields[key] = {name: float(value) for name, value in fields[key].items()}
    for key in ("losses", "correlations"):
        fields[key] = np.array(fields[key], dtype=float)
    return fields | {
        "loss": float(fields["loss"]),
        "at_bounds": tuple(fields["at_bounds"]),
        "unidentified": tuple(Combination(c["weights"], tuple(c["logarithmic"])) for c in fields["unidentified"]),
        "observed": tuple(Series(**series) for series in fields["observed"]),
        "predicted": {name: np.array(y, dtype=float) for name, y in fields["predicted"].items()},
    }
