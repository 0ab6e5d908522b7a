"""A window by any stock diffrax solver, through `diffeqsolve`. Slow, and independent of the tuned path."""

import diffrax
import jax
import jax.numpy as jnp
from jax import lax

from jaxbg.solve.stiff import Array
from jaxbg.solve.window import (
    DRIVE,
    LEVEL,
    Control,
    Ending,
    Method,
    Problem,
    Status,
    Tape,
    durations_of,
    set_state,
)


def step_through_stock(
    method: Method, problem: Problem, control: Control, tape: Tape, status: Array
) -> tuple[Ending, Tape]:
    """As `step_through`, without lanes and on a tape of the whole state."""
    system, rows = method.system, method.max_steps
    # Dividing each state by its size lets the controller's single absolute tolerance suit them all.
    scale = control.floors[: system.size]
    term = diffrax.ODETerm(
        lambda t, y, drive: system.rate_program(y * scale, problem.constants, drive[None])[0] / scale
    )
    controller = diffrax.PIDController(rtol=control.rtol, atol=control.rtol)
    index = jnp.arange(rows)

    def solve_segment(
        carry: tuple[Ending, Tape], inputs: tuple[Array, Array, Array]
    ) -> tuple[tuple[Ending, Tape], None]:
        (before, tape), (number, duration, settings) = carry, inputs
        y = set_state(system, before.y, settings[LEVEL], before.status == Status.OK)
        solution = diffrax.diffeqsolve(
            term,
            method.solver,
            0.0,
            jnp.where(before.status == Status.OK, duration, 0.0),
            1e-4 * duration,
            y / scale,
            settings[DRIVE],
            saveat=diffrax.SaveAt(t1=True, dense=True),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            # Rejected steps count against this limit but not against the tape's.
            max_steps=4 * rows,
            throw=False,
        )
        taken = solution.stats["num_accepted_steps"]
        step = jnp.clip(index - tape.count, 0, jnp.maximum(taken - 1, 0))
        t0, t1 = solution.interpolation.ts[step], solution.interpolation.ts[step + 1]
        y0, first, second, y1 = (
            scale * jax.vmap(solution.evaluate)(jnp.minimum(t0 + n * (t1 - t0) / 3, t1)) for n in range(4)
        )
        # The cubic through four points of the solver's own interpolant.
        early, late = 4.5 * (first - (2 * y0 + y1) / 3), 4.5 * (second - (y0 + 2 * y1) / 3)
        cubics = jnp.stack([y0, y1, 2 * early - late, 3 * (late - early)], axis=1)
        is_new = index >= tape.count
        overflows = tape.count + taken > rows
        tape = Tape(
            jnp.minimum(tape.count + taken, rows).astype(jnp.uint32),
            jnp.where(is_new, number, tape.segment),
            jnp.where(is_new[:, None], jnp.stack([t0, t1 - t0], axis=1) / duration, tape.span),
            jnp.where(is_new[:, None, None], cubics, tape.cubics),
            tape.edges,
        )
        status = jnp.where(solution.result == diffrax.RESULTS.successful, Status.OK, Status.STEP_TOO_SMALL)
        status = jnp.where(
            overflows | (solution.result == diffrax.RESULTS.max_steps_reached), Status.STEP_LIMIT, status
        )
        status = jnp.where(before.status == Status.OK, status, before.status).astype(jnp.int32)
        steps = before.steps + solution.stats["num_steps"].astype(jnp.int32)
        return (Ending(solution.ys[0] * scale, status, before.time + solution.ts[0], steps), tape), None

    start = Ending(problem.y, status, jnp.zeros(()), jnp.int32(0)), tape._replace(count=jnp.uint32(0))
    numbers = jnp.arange(len(problem.segments), dtype=jnp.int32)
    return lax.scan(solve_segment, start, (numbers, durations_of(problem.segments), problem.segments))[0]
