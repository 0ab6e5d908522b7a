"""The stable periodic orbit that repeating a window leads to, by Newton shooting.

The search is one loop, so that the integrator is compiled once. Each turn follows one cycle, as one of:

- A repeat, which is what the system does by itself. Repeats come first, and take over again, for twice as
  long as the time before, whenever Newton's method is lost.
- A trial, which gives the residual for Newton's next step.
- A relaxation, between a step and its trial. A step is straight, and the surface that the slow modes move on
  is curved. One cycle lets the fast modes fall back to it, and then a Jacobian of the slow ones is enough.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbg.solve import landmarks, monodromy
from jaxbg.solve.cycle import Cycle, follow, linearise
from jaxbg.solve.laws import Surface
from jaxbg.solve.monodromy import Monodromy
from jaxbg.solve.stiff import Array
from jaxbg.solve.window import Control, Method, Problem, Status

# A change of state is measured by its largest share of a state's scale.
_NEAR = 0.05  # Newton takes over only from repeats that come back as close as this
_WIDEST_STEP, _NARROWEST_STEP = 0.3, 1e-3
_KICK = 1e-2  # off an unstable orbit
_FIRST_WAIT, _LONGEST_WAIT = 2, 256  # repeats
_MOST_TRIALS, _MOST_RELAXATIONS = 40, 6  # in a row
_STALE = 0.3  # a correction above this share of the last one calls for a new Jacobian
_CLOSE = 1e-3  # a Jacobian that was measured this close by may be as good as a new one
# In units of rtol. Adaptive steps make the map rough, and a slow mode magnifies that in the correction.
# So each trial that the roughness holds up doubles the correction that counts as settled, up to a limit.
_ROUGHNESS, _SETTLED, _MOST_STALLS = 10.0, 1.0, 8


class Outcome(enum.IntEnum):
    """How a search for a steady state ends, beside the solver's own statuses."""

    UNSETTLED = len(Status)
    UNSTABLE = enum.auto()
    DRIFTS = enum.auto()
    OTHER_LAWS = enum.auto()


class Orbit(NamedTuple):
    y: Array  # where the cycle starts: before the window in which the signal rises most
    period: Array  # in windows
    cycle: Cycle
    monodromy: Monodromy
    status: Array
    windows: Array  # that the search integrated
    replays: Array  # of windows, for the Jacobians


class _Repeats(NamedTuple):
    left: Array  # until Newton may take over
    wait: Array  # for the next time
    history: Array  # the states that the latest windows started from, newest first


class _Newton(NamedTuple):
    trials: Array  # since it took over; negative during repeats
    origin: Array  # the last good trial
    image: Array  # of the origin
    correction: Array  # its size at the origin; infinite unless the search has moved along it
    travelled: Array  # from where the Jacobian was measured to the origin
    stalls: Array
    radius: Array
    relaxations: Array  # since the step
    is_turned: Array  # to start at the right window


class _Search(NamedTuple):
    orbit: Orbit
    repeats: _Repeats
    newton: _Newton
    is_done: Array


class _Trial(NamedTuple):
    image: Array
    relaxes: Array  # so it is no trial after all
    strays: Array
    measures: Array  # a new Jacobian
    travelled: Array  # from where the Jacobian was measured
    is_current: Array  # the Jacobian


def shoot(
    method: Method,
    problem: Problem,
    control: Control,
    surface: Surface,
    status: Array,
    longest: int,
    most_windows: Array,
    opening: Array,
    is_exact: Array,
) -> Orbit:
    """Find the orbit, of at most `longest` windows. `opening` gives the first its segments.

    With `is_exact`, the Jacobian that comes with it is measured on the orbit itself, and not merely close by.
    """

    def scale_at(y: Array) -> Array:
        return control.floors[: len(y)] + jnp.abs(y)

    def turn(search: _Search) -> _Search:
        orbit, scale = search.orbit, scale_at(search.orbit.y)
        segments = jnp.where(orbit.windows == 0, opening, problem.segments)
        window = problem._replace(y=orbit.y, segments=segments)
        cycle, trail = follow(method, window, control, orbit.period, longest)
        image = surface.nearest(cycle.ends[orbit.period - 1], scale)
        search = search._replace(orbit=orbit._replace(cycle=cycle, windows=orbit.windows + orbit.period))

        def try_newton() -> _Search:
            orbit, trial = _judge(search.orbit, search.newton, image, control.rtol, is_exact)

            def measured() -> Orbit:
                product = linearise(method, problem.constants, trail, scale)
                found, count = monodromy.measure(product, orbit.y, surface.frame(orbit.y, scale)[1], scale)
                return orbit._replace(monodromy=found, replays=orbit.replays + (1 + count) * orbit.period)

            judged = search._replace(orbit=lax.cond(trial.measures, measured, lambda: orbit))
            return lax.switch(
                jnp.where(trial.relaxes, 0, jnp.where(trial.strays, 1, 2)),
                [
                    lambda: _relax(search, image),
                    lambda: _retreat(search),
                    lambda: _advance(judged, trial, control.rtol),
                ],
            )

        return lax.cond(search.newton.trials >= 0, try_newton, lambda: _repeat(search, image, scale_at(image)))

    search = lax.while_loop(
        lambda search: ~search.is_done & (search.orbit.windows < most_windows),
        turn,
        _first(problem.y, status, longest),
    )
    return search.orbit._replace(status=jnp.where(search.is_done, search.orbit.status, int(Outcome.UNSETTLED)))


def _judge(orbit: Orbit, newton: _Newton, image: Array, rtol: Array, is_exact: Array) -> tuple[Orbit, _Trial]:
    """Compare a trial's image with what the Jacobian foretold, and learn from the difference."""
    known, is_step = orbit.monodromy, jnp.isfinite(newton.correction)
    step, residual = (orbit.y - newton.origin) / known.scale, (image - orbit.y) / known.scale
    has_failed = (orbit.cycle.status != int(Status.OK)) | ~jnp.all(jnp.isfinite(image))
    is_curved = (newton.relaxations == 0) & (_size(step) > 0.1 * jnp.sqrt(rtol))
    is_off = _size(residual) > _size((newton.image - newton.origin) / known.scale) + _ROUGHNESS * rtol
    relaxes = is_step & ~has_failed & (is_curved | is_off) & (newton.relaxations < _MOST_RELAXATIONS)

    miss = (image - newton.image) / known.scale - known.matrix @ step
    strays = has_failed | (is_step & (_size(miss) > 0.5 * _size(step) + _ROUGHNESS * rtol))
    # Broyden's update, from a step that stands clear of the roughness.
    teaches = is_step & (_size(step) > jnp.maximum(_ROUGHNESS * rtol, _CLOSE))
    known = known._replace(matrix=known.matrix + jnp.where(teaches, jnp.outer(miss, step) / (step @ step), 0))
    correction = _size(known.correction(residual))
    may_be_last = correction < _SETTLED * rtol * 2.0**newton.stalls
    is_stale = ~is_step | ~(correction < _STALE * newton.correction) | known.is_unstable
    travelled = jnp.where(is_step, newton.travelled + _size(step), jnp.inf)
    # The slowest mode magnifies what an old Jacobian gets wrong.
    close = jnp.where(is_exact, 0, jnp.clip(0.1 * (1 - jnp.abs(known.multipliers[0])), 0, _CLOSE))
    measures = ~relaxes & ~strays & (is_stale | may_be_last) & (travelled > close)
    trial = _Trial(image, relaxes, strays, measures, jnp.where(measures, 0, travelled), measures | (travelled <= close))
    return orbit._replace(monodromy=known), trial


def _advance(search: _Search, trial: _Trial, rtol: Array) -> _Search:
    """From a good trial: take Newton's step, change the period or the starting window, or finish."""
    orbit, _, newton, _ = search
    known, period, ends = orbit.monodromy, orbit.period, orbit.cycle.ends
    residual, last_step = (trial.image - orbit.y) / known.scale, (orbit.y - newton.origin) / known.scale
    correction = known.correction(residual)
    size, is_step = _size(correction), jnp.isfinite(newton.correction)
    overshot = is_step & (correction @ last_step < -0.5 * (last_step @ last_step))
    radius = jnp.clip(jnp.where(overshot, _size(last_step) / 2, 1.5 * newton.radius), _NARROWEST_STEP, _WIDEST_STEP)
    is_stalled = (size > 0.5 * newton.correction) & (_size(residual) < _ROUGHNESS * rtol) & (size < radius)
    stalls = jnp.minimum(newton.stalls + is_stalled, _MOST_STALLS)
    has_settled = trial.is_current & (size < _SETTLED * rtol * 2.0**stalls)

    def moved(y: Array, period: Array, correction: Any = jnp.inf, is_turned: Any = newton.is_turned) -> _Search:
        onward = _Newton(
            newton.trials + 1,
            orbit.y,
            trial.image,
            correction,
            trial.travelled,
            stalls,
            radius,
            jnp.int32(0),
            is_turned,
        )
        return search._replace(orbit=orbit._replace(y=y, period=period), newton=onward)

    lengths = jnp.arange(1, len(ends) + 1, dtype=period.dtype)
    comes_back = _size((ends - orbit.y) / known.scale) < _ROUGHNESS * rtol + 3 * size
    shortest = jnp.min(jnp.where(comes_back & (period % lengths == 0), lengths, period))
    rises = orbit.cycle.marks[:, landmarks.PEAK] - orbit.cycle.marks[:, landmarks.ONSET]
    highest = jnp.argmax(jnp.where(lengths <= period, rises, -jnp.inf))
    leading = known.multipliers[0]
    flips = known.is_unstable & (leading.imag == 0) & (leading.real < 0) & (2 * period <= len(ends))
    grows = (leading.imag == 0) & (leading.real > 0)
    is_lost = (newton.trials >= _MOST_TRIALS) | ~jnp.isfinite(size) | (known.is_unstable & ~flips & ~grows)
    kicked = orbit.y + known.scale * known.leading_mode * jnp.where(residual @ known.leading_mode < 0, -_KICK, _KICK)

    options = [
        (is_lost, _fall_back(search, jnp.where(has_settled, kicked, trial.image))),
        (flips, moved(trial.image, 2 * period)),
        (has_settled & known.is_unstable, moved(kicked, period)),
        (has_settled & (shortest < period), moved(trial.image, shortest)),
        (has_settled & (highest > 0) & ~newton.is_turned, moved(ends[highest - 1], period, is_turned=True)),
        (has_settled, search._replace(is_done=jnp.bool_(True))),
    ]
    chosen = moved(orbit.y + known.scale * correction * (radius / jnp.maximum(size, radius)), period, size)
    for condition, option in reversed(options):
        chosen = _choose(condition, option, chosen)
    return chosen


def _relax(search: _Search, image: Array) -> _Search:
    newton = search.newton._replace(relaxations=search.newton.relaxations + 1)
    return search._replace(orbit=search.orbit._replace(y=image), newton=newton)


def _retreat(search: _Search) -> _Search:
    """From a trial that strayed: try a quarter of the step, or give Newton up for now."""
    orbit, _, newton, _ = search
    known = orbit.monodromy
    radius = jnp.minimum(newton.radius, newton.correction) / 4
    correction = known.correction((newton.image - newton.origin) / known.scale)
    shorter = search._replace(
        orbit=orbit._replace(y=newton.origin + known.scale * correction * (radius / _size(correction))),
        newton=newton._replace(trials=newton.trials + 1, radius=radius, relaxations=jnp.int32(0)),
    )
    # A failure where no step was taken is the system's own, and a repeat will meet it again.
    may_retry = jnp.isfinite(newton.correction) & (radius > _NARROWEST_STEP) & (newton.trials < _MOST_TRIALS)
    return _choose(may_retry, shorter, _fall_back(search, newton.image))


def _fall_back(search: _Search, y: Array) -> _Search:
    _, wait, history = search.repeats
    return search._replace(
        orbit=search.orbit._replace(y=y, period=jnp.int32(1)),
        repeats=_Repeats(wait, jnp.minimum(2 * wait, _LONGEST_WAIT), jnp.full_like(history, jnp.inf)),
        newton=_fresh(y, -1),
    )


def _repeat(search: _Search, image: Array, scale: Array) -> _Search:
    """After a repeat: hand over to Newton, with the period that the latest states suggest, or go on."""
    orbit, repeats, newton, _ = search
    history = jnp.concatenate([orbit.y[None], repeats.history[:-1]])
    distances = _size((history - image) / scale)
    period = jnp.argmax(distances <= jnp.minimum(3 * jnp.min(distances), _NEAR)).astype(jnp.int32) + 1
    hands_over = (repeats.left <= 1) & (jnp.min(distances) < _NEAR)
    return _Search(
        orbit._replace(y=image, period=jnp.where(hands_over, period, 1), status=orbit.cycle.status),
        repeats._replace(left=repeats.left - 1, history=history),
        _choose(hands_over, _fresh(image, 0), newton),
        orbit.cycle.status != int(Status.OK),
    )


def _first(y: Array, status: Array, longest: int) -> _Search:
    size, zero = len(y), jnp.int32(0)
    cycle = Cycle(jnp.zeros((longest, size)), jnp.zeros((longest, landmarks.MARKS)), zero)
    unknown = Monodromy(jnp.zeros((size, size)), jnp.ones(size), jnp.zeros(size, complex), jnp.zeros(size))
    return _Search(
        Orbit(y, zero + 1, cycle, unknown, status.astype(jnp.int32), zero, zero),
        _Repeats(zero + _FIRST_WAIT, zero + 4 * _FIRST_WAIT, jnp.full((longest, size), jnp.inf, float)),
        _fresh(y, -1),
        status != int(Status.OK),
    )


def _fresh(y: Array, trials: int) -> _Newton:
    zero, unknown, radius = jnp.int32(0), jnp.float64(jnp.inf), jnp.float64(_WIDEST_STEP)
    return _Newton(jnp.int32(trials), y, y, unknown, unknown, zero, radius, zero, jnp.bool_(False))


def _size(change: Array) -> Array:
    return jnp.max(jnp.abs(change), axis=-1)


def _choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b), if_true, if_false)
