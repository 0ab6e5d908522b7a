"""What a protocol tells the solvers, and the protocol that does nothing."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbg.errors import InputError
from jaxbg.network.base import BaseModel, Quantity, checked
from jaxbg.simulate.record import Record
from jaxbg.solve.program import AnyArray, is_traced, namespace

STIMULI = ("conservative", "nonconservative")


class Schedule(NamedTuple):
    # (windows, segments, 3): each segment's duration in s, its drive and, under a clamp, its first voltage.
    # The drive is the stimulus in A/F, or under a clamp the voltage's slope in mV/s.
    segments: AnyArray
    carried: AnyArray = 1.0  # 0 where the stimulus moves charge alone
    end_baseline: AnyArray = 0.0  # 1 where APD90 is measured towards the voltage at the beat's end
    pause: AnyArray | None = None  # the time that is left, at the end, until the next stimulus


class Protocol(Record):
    """The base of the protocols. They are data: immutable, with their numbers as leaves."""

    clamps_voltage: ClassVar[bool] = False

    def schedule(self, model: BaseModel, pause: AnyArray | None = None) -> Schedule:
        """`pause` is that of the run that this one goes on from."""
        raise NotImplementedError

    def default_times(self, segments: AnyArray) -> AnyArray:
        """When to sample a window, from its start. The segments may have a leading axis of windows."""
        return segments[..., 0].sum(axis=-1, keepdims=True) * np.linspace(0, 1, 501)


def setting(name: str, value: Any, unit: str, domain: str) -> AnyArray:
    """A protocol's number, or numbers, as a leaf. It is checked unless JAX is tracing it."""
    if value is None or is_traced(value):
        return value if value is None else jnp.asarray(value, dtype=float)
    quantity = Quantity(name, unit, "parameter", domain)
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        for number in np.array(value, dtype=object).ravel():
            checked(quantity, number)
        raise InputError(f"{name} is {value}, but must be a number or a list of numbers.") from None
    # Each domain is an interval, and NaN spreads to both of these.
    for extreme in (numbers.min(), numbers.max()) if numbers.size else ():
        checked(quantity, extreme)
    return numbers


class Unpaced(Protocol):
    """No stimulus, for `duration` seconds."""

    duration: AnyArray

    def __init__(self, duration: Any) -> None:
        self.duration = setting("The duration", duration, "s", "positive")

    def schedule(self, model: BaseModel, pause: AnyArray | None = None) -> Schedule:
        # Two empty segments give it the shape of a beat, so that both share one compiled kernel.
        return Schedule(namespace(self.duration).asarray(self.duration) * np.diag([1.0, 0, 0])[None])
