"""What the audit found, as data and in words."""

import dataclasses
import textwrap
from typing import Any

from jaxbg.analysis.audit_search import LAW_BELOW, NO_LAW_ABOVE
from jaxbg.network.base import Stimulus

_WIDTH = 100


@dataclasses.dataclass(frozen=True)
class Member:
    """One state's part in a law.

    Its `form` is "linear"; "buffered", where the coefficient multiplies the free and the bound ion together;
    or "nonlinear", where the coefficient is only the slope at the start.
    """

    state: str
    coefficient: float
    unit: str  # of the state
    form: str
    slope: float  # of the law by the state, at the start

    @property
    def term(self) -> str:
        if self.form == "nonlinear":
            return f"+ h({self.state})"
        size = f"{abs(self.coefficient):.6g} ".removeprefix("1 ")
        variable = self.state if self.form == "linear" else f"total({self.state})"
        return f"{'-' if self.coefficient < 0 else '+'} {size}{variable}"


@dataclasses.dataclass(frozen=True)
class Carrier:
    """The term that a state's rate lacks for the stimulus to keep a law. Rates are in `unit` per second."""

    ion: str
    state: str
    unit: str
    rate_per_amplitude: float  # for each A/F of depolarising stimulus
    current: str | None  # the file's name for its stimulus
    rate_per_current: float | None  # for each unit of that


@dataclasses.dataclass(frozen=True)
class Law:
    name: str
    members: tuple[Member, ...]
    value: float  # at the start
    unit: str
    stimulus_conserves: bool | None  # None with no stimulus
    change_per_beat: float | None  # from the equations
    simulated_change: float | None  # over the simulated beat
    error: float | None  # along that beat, over the largest swing of the law's terms
    confirmed: bool | None  # None if the beat could not be simulated
    carried_by: tuple[str, ...]  # the states, other than the voltage, that the stimulus moves
    remedy: Carrier | None
    holds_only_at: tuple[str, ...]  # the parameters which break it at any other value

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(member.state for member in self.members)

    @property
    def coefficients(self) -> dict[str, float]:
        return {member.state: member.coefficient for member in self.members}

    @property
    def formula(self) -> str:
        positive_first = sorted(self.members, key=lambda member: member.term.startswith("-"))
        return " ".join(member.term for member in positive_first).removeprefix("+ ")

    def sentences(self) -> list[str]:
        unit = f" {self.unit}" if self.unit else ""
        lines = [f"{self.formula} = {self.value:.9g}{unit}"]
        forms = {member.form for member in self.members}
        if any(member.unit != self.unit for member in self.members):
            others = (f"{m.state} in {m.unit or 'no unit'}" for m in self.members if m.unit != self.unit)
            lines[0] += f", with {', '.join(others)}"
        if "buffered" in forms:
            lines.append("total(x) is the free ion x plus what its rapid buffers bind.")
        if "nonlinear" in forms:
            slopes = (f"{m.slope:.6g} for {m.state}" for m in self.members if m.form == "nonlinear")
            lines.append(f"Each h is a nonlinear function. At the start its slope is {', '.join(slopes)}.")
        if self.stimulus_conserves:
            how = f"it is assigned to {', '.join(self.carried_by)}" if self.carried_by else "it moves none of these"
            lines.append(f"The stimulus conserves it: {how}.")
        elif self.stimulus_conserves is not None:
            lines.append(f"The stimulus BREAKS it, by {self.change_per_beat:+.6g}{unit} a beat. {self._advice()}")
        if self.error is not None:
            lines.append(
                f"Confirmed by simulation: it changed by {self.simulated_change:+.6g}{unit}, and kept to its "
                f"course within {self.error:.0e} of the swing of its terms."
            )
        if self.holds_only_at:
            lines.append(f"It holds only at the present value of {', '.join(self.holds_only_at)}.")
        return lines

    def _advice(self) -> str:
        if self.remedy is None:
            return "Assign the stimulus to an ion in the law: add it to the currents in that ion's equation."
        fix = self.remedy
        term = f"{fix.rate_per_amplitude:+.6g} {fix.unit}/s for each A/F of depolarising stimulus"
        if fix.current is not None:
            term = f"{fix.rate_per_current:+.6g} * {fix.current}, in {fix.unit}/s,"
        return f"Assign the stimulus to {fix.ion}: add {term} to the rate of {fix.state}."


@dataclasses.dataclass(frozen=True)
class NearLaw:
    states: tuple[str, ...]  # those that matter most first
    reason: str


@dataclasses.dataclass(frozen=True)
class Audit:
    """`print` gives the report."""

    model: str
    laws: tuple[Law, ...]
    undecided: tuple[NearLaw, ...]
    constant_states: tuple[str, ...]  # their rate is zero, so they act as parameters
    # The singular values on each side of the gap.
    largest_law_value: float | None
    smallest_other_value: float | None
    degree: int
    stimulus: Stimulus | None
    failure: str | None  # why the beat could not be simulated

    @property
    def stimulus_conserves(self) -> bool | None:
        """None where there is no law or no stimulus."""
        if not self.laws or self.stimulus is None:
            return None
        return all(law.stimulus_conserves for law in self.laws)

    @property
    def initial_values_that_matter(self) -> tuple[str, ...]:
        """Those that change the steady state."""
        return tuple(dict.fromkeys([*(name for law in self.laws for name in law.states), *self.constant_states]))

    @property
    def limits(self) -> str:
        return (
            "The search finds laws that are a sum of functions of one state each: a multiple of the state, "
            f"its total with its rapid buffers, or a polynomial of degree {self.degree} at most. It cannot "
            "find a law in which states multiply each other, one that depends on time, or one that holds "
            "only in part of the range of the states."
        )

    def to_dict(self) -> dict[str, Any]:
        """What `jaxbg audit --json` prints."""
        laws = [
            {"formula": law.formula, "coefficients": law.coefficients, **dataclasses.asdict(law)} for law in self.laws
        ]
        return {
            "model": self.model,
            "laws": laws,
            "stimulus_conserves": self.stimulus_conserves,
            "verdict": "undecided" if self.undecided else "decided",
            "undecided": [dataclasses.asdict(near) for near in self.undecided],
            "gap": {"largest_law": self.largest_law_value, "smallest_other": self.smallest_other_value},
            "constant_states": self.constant_states,
            "initial_values_that_matter": self.initial_values_that_matter,
            "simulation_failure": self.failure,
            "limits": self.limits,
        }

    def __str__(self) -> str:
        count = len(self.laws)
        found = f"{count or 'no'} conservation law{'s' if count > 1 else ''} found"
        blocks = [f"{self.model}: {found}{f', and {len(self.undecided)} undecided' if self.undecided else ''}."]
        for number, law in enumerate(self.laws, 1):
            blocks.append("\n".join([f"Law {number}: {law.name}", *(_wrapped(s, "  ") for s in law.sentences())]))
        return "\n\n".join([*blocks, *map(_wrapped, self._conclusions())])

    def _conclusions(self) -> list[str]:
        lines = [
            f"A law among {', '.join(near.states[:12])} is undecided: {near.reason}. It may be a law with a "
            "rounded constant or a very slow leak. Either way these states forget their start very slowly."
            for near in self.undecided
        ]
        for state in (law.remedy.state for law in self.laws if law.remedy):
            if any(state in law.states for law in self.laws if law.stimulus_conserves):
                lines.append(f"{state} is in another law too. To keep that, take what is added from the outside.")
        members = ", ".join(dict.fromkeys(name for law in self.laws for name in law.states))
        if self.stimulus_conserves is False:
            lines.append(
                "This model DRIFTS for as long as it is paced, and has no steady state. Once its stimulus is "
                f"mended, the steady state will depend on the initial values of {members}."
            )
        elif self.laws:
            lines.append(
                f"The steady state depends on the initial values of {members}. Two starts reach the same "
                "one only if they give each law the same value."
            )
        elif not self.undecided:
            lines.append(
                "No law of the kind below ties the steady state to the initial values. The model can still drift, "
                "as one does whose ion equations miss a current; `jaxbg steady` tells whether it settles."
            )
        if self.constant_states:
            lines.append(
                "These states never change, so their initial values act as parameters: "
                f"{', '.join(self.constant_states)}."
            )
        if self.stimulus is None:
            lines.append("The model has no stimulus, so it was run unpaced.")
        if self.failure:
            lines.append(f"No law could be confirmed by simulation: {self.failure}.")
        sides = [
            f"{label} {value:.0e}"
            for label, value in (
                ("laws reach", self.largest_law_value),
                ("the rest start at", self.smallest_other_value),
            )
            if value is not None
        ]
        if sides:
            lines.append(
                f"The gap in singular values: {', and '.join(sides)}. Below {LAW_BELOW:.0e} is a law, "
                f"and above {NO_LAW_ABOVE:.0e} is none."
            )
        return [*lines, self.limits]


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
