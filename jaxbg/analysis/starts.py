"""Which steady state a start leads to: comparing two starts, and moving one to given totals."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel, Quantity, checked
from jaxbg.network.moieties import CHARGE, laws_of, moieties, network_of
from jaxbg.network.scheme import scheme_of

AnyModel = TypeVar("AnyModel", bound=BaseModel)

_MOST_ITERATIONS = 300
_LARGEST_MOVE = 2.0  # of the logarithm of an amount, in one iteration
_TOLERANCE = 1e-12  # of the amounts that a moiety sums


class Setting(NamedTuple):
    """Something that no reaction changes, in two starts."""

    name: str
    kind: str  # "moiety", "chemostat" or "parameter"
    unit: str
    first: float
    second: float
    differs: bool


@dataclasses.dataclass(frozen=True)
class StartComparison:
    """`settings` holds every moiety and chemostat, and the parameters that differ."""

    settings: tuple[Setting, ...]

    @property
    def differences(self) -> dict[str, Setting]:
        return {setting.name: setting for setting in self.settings if setting.differs}

    @property
    def can_share_steady_state(self) -> bool:
        """Equal settings are needed for one steady state. A model with several may still end in two."""
        return not self.differences

    @property
    def message(self) -> str:
        if self.can_share_steady_state:
            return "The two starts have the same moieties and chemostats, so they can share a steady state."
        return f"The two starts lead to different steady states: they differ in {', '.join(self.differences)}."


def compare_starts(first: BaseModel, second: BaseModel, *, rtol: float = 1e-9) -> StartComparison:
    """Compare two starts of one network. A moiety's `rtol` is relative to the amounts that it sums."""
    _require_one_network(first, second)
    pools = scheme_of(first.structure, False).pools
    sizes = np.maximum(_sizes(first), _sizes(second))
    settings = [
        Setting(
            a.name,
            "moiety",
            "fmol",
            float(a.value),
            float(b.value),
            bool(abs(a.value - b.value) > rtol * size),
        )
        for a, b, size in zip(moieties(first), moieties(second), sizes, strict=True)
    ]
    for name, unit, kind, _ in first.quantities:
        pair = float(first[name]), float(second[name])
        differs = abs(pair[0] - pair[1]) > rtol * max(map(abs, pair))
        if kind == "chemostat":
            volume = pools[name].volume
            settings.append(Setting(name, kind, "fmol", volume * pair[0], volume * pair[1], differs))
        elif kind != "initial" and differs:
            settings.append(Setting(name, "parameter", unit, *pair, differs))
    return StartComparison(tuple(settings))


def nearest_start(model: AnyModel, totals: Mapping[str, float] | BaseModel) -> AnyModel:
    """The start nearest to the model's whose moieties have the given totals, in fmol. The others keep theirs.

    Given another start in place of `totals`, it takes all that start's moieties and chemostats.
    Nearest means in free energy: amounts change in proportion, and the voltage moves little.
    The channels' gates stay as they are.
    """
    _require_one_network(model, totals if isinstance(totals, BaseModel) else model)
    if isinstance(totals, BaseModel):
        model = model.set({q.name: totals[q.name] for q in model.quantities if q.kind == "chemostat"})
        totals = {moiety.name: moiety.value for moiety in moieties(totals)}
    found, structure = moieties(model), model.structure
    wanted = np.array(found.values)
    for name, value in totals.items():
        if name not in found.names:
            raise unknown_name("moiety", name, found.names)
        wanted[found.names.index(name)] = checked(Quantity(name, "fmol", "initial"), value)

    weights = _movable(model)
    matrix = np.zeros((len(found), len(weights)))
    for row, moiety in enumerate(found):
        matrix[row] = [float(moiety.coefficients.get(name, 0)) for name in weights]
    amounts = np.array([weight * max(model[name], 0.0) for name, weight in weights.items()])
    # The membrane's q/F, in fmol, moves by this much for each RT/F of voltage.
    capacity, thermal = np.zeros(len(found)), structure.constants.thermal_voltage
    if CHARGE in found.names:
        capacity[-1] = model["Cm"] * thermal / (1e3 * structure.constants.faraday)
    gaps = wanted - found.values
    tolerance = _TOLERANCE * (_sizes(model) + np.abs(wanted))
    moved, shifts, misses = _tilted(matrix, amounts, capacity, gaps, tolerance)
    if missed := [name for name, miss in zip(found.names, misses, strict=True) if miss]:
        raise InputError(_unreachable(model, [name for name in missed if name in totals] or missed))
    changes = {name: amount / weight for (name, weight), amount in zip(weights.items(), moved, strict=True)}
    return model.set(changes | ({"V": model["V"] + thermal * shifts[-1]} if capacity.any() else {}))


def _tilted(
    matrix: np.ndarray, amounts: np.ndarray, capacity: np.ndarray, gaps: np.ndarray, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method for the shifts s at which the amounts x exp(s @ matrix) fill the gaps in the totals."""
    goal, shifts = matrix @ amounts + gaps, np.zeros(len(gaps))
    # No factor can fill an empty species, so those of a moiety that is to grow start from a trace.
    growing = np.abs(gaps) > tolerance
    moved = np.where(amounts > 0, amounts, 1e-3 * ((tolerance * growing) @ np.abs(matrix)))
    for _ in range(_MOST_ITERATIONS):
        residual = goal - matrix @ moved - capacity * shifts
        if np.all(np.abs(residual) <= tolerance):
            break
        hessian = (matrix * moved) @ matrix.T + np.diag(capacity)
        scale = 1 / np.sqrt(np.where(np.diag(hessian) > 1e-200, np.diag(hessian), np.inf))
        step = scale * np.linalg.lstsq(hessian * scale * scale[:, None], scale * residual, rcond=None)[0]
        step /= max(1.0, np.abs(step @ matrix)[moved > 0].max(initial=0) / _LARGEST_MOVE)
        moved, shifts = moved * np.exp(np.where(moved > 0, step @ matrix, 0)), shifts + step
    return moved, shifts, ~(np.abs(residual) <= tolerance)


def _movable(model: BaseModel) -> dict[str, float]:
    """The species that have a start of their own, each with the fmol that a unit of it stands for."""
    weights = {
        s.name: s.volume * (float(model[f"scale:{s.owner}"]) if s.owner else 1.0)
        for s in model.structure.species
        if not s.chemostat and s.owner in (None, *model.structure.transporters)
    }
    return {name: weight for name, weight in weights.items() if weight}


def _sizes(model: BaseModel) -> np.ndarray:
    """For each moiety, the size of the terms that it sums, which sets its rounding error."""
    amounts = dict(zip(model.species, np.abs(model.amounts), strict=True))  # type: ignore[attr-defined]
    structure = model.structure
    if structure.has_membrane:
        amounts[laws_of(structure).membrane] = abs(model["Cm"] * model["V"]) / (1e3 * structure.constants.faraday)
    return np.array([sum(abs(float(n)) * amounts[s] for s, n in m.coefficients.items()) for m in moieties(model)])


def _unreachable(model: BaseModel, missed: list[str]) -> str:
    for channel in model.structure.channels:
        if f"{channel.name} channel" in missed:
            return f"The total of the {channel.name} channel is no part of the start. Set count:{channel.name}."
    return (
        f"No start of {model.name} has these totals: {', '.join(missed)} cannot be reached with amounts "
        "of 0 or more while the other moieties keep theirs. Totals are in fmol. Change them less."
    )


def _require_one_network(first: BaseModel, second: BaseModel) -> None:
    structures = network_of(first), network_of(second)
    if np.ndim(first.values) != 1 or np.ndim(second.values) != 1:
        raise InputError("This takes single starts, not a batch of values. Take one member of the batch.")
    held = [{s.name for s in structure.species if s.chemostat} for structure in structures]
    if held[0] != held[1]:
        raise InputError(
            f"The two models hold different species constant ({', '.join(sorted(held[0] ^ held[1]))}), "
            "so their moieties are not the same sums. Compare two starts of one model."
        )
    laws = [laws_of(structure) for structure in structures]
    if (set(first.names), laws[0].names, laws[0].chemical) != (
        set(second.names),
        laws[1].names,
        laws[1].chemical,
    ):
        raise InputError("The two models are different networks. Compare two starts of one model.")
