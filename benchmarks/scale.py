"""Sparse networks of 10, 100 and 1000 species, beside libRoadRunner.

Each tool reads the same SBML in a process of its own, with no compile cache. "Build" is the CPU time to the
end of its first run, "run" the best of three more, and "memory" the growth of its peak since its imports.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import PROJECT
from benchmarks.memory import peak_megabytes

SIZES = (10, 100, 1000)
DURATION = 10.0  # s
# Both tools get the loosest of these at which every final concentration is within MARGIN of the reference.
TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
MARGIN = 1e-5  # relative
REFERENCE_TOLERANCE = 1e-10
_REACH = 6  # the most by which the numbers of a reaction's species differ


def network(size: int) -> Any:
    """A chain, with a binding reaction among near neighbours for every second species. Rates span 1e5."""
    from jaxbg import Model, Reaction, Species

    random = np.random.default_rng(size)
    species = [Species(f"S{n}", random.uniform(0.1, 2), K=random.uniform(0.5, 2)) for n in range(size)]
    equations = [f"S{n} <-> S{n + 1}" for n in range(size - 1)]
    for first in range(0, size - 2, 2):
        second, third = first + 1 + random.choice(min(_REACH, size - first - 1), 2, replace=False)
        equations.append(f"S{first} + S{second} <-> S{third}")
    reactions = [Reaction(f"r{n}", text, kappa=10 ** random.uniform(-2, 3)) for n, text in enumerate(equations)]
    return Model(species, reactions, name=f"network{size}")


def _jaxbg() -> Callable[[str], Callable[[float], np.ndarray]]:
    import libsbml  # noqa: F401
    import scipy.sparse.linalg  # noqa: F401

    from jaxbg import Unpaced, load_model
    from jaxbg.simulate.api import simulate

    def load(path: str) -> Callable[[float], np.ndarray]:
        model = load_model(path)

        def final(rtol: float) -> np.ndarray:
            return np.array(list(simulate(model, Unpaced(DURATION), traces=None, rtol=rtol).final.values()))

        return final

    return load


def _roadrunner() -> Callable[[str], Callable[[float], np.ndarray]]:
    import roadrunner

    def load(path: str) -> Callable[[float], np.ndarray]:
        runner = roadrunner.RoadRunner(path)

        def final(rtol: float) -> np.ndarray:
            runner.reset()
            runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, 1e-2 * rtol
            return np.array(runner.simulate(0, DURATION, 2))[-1, 1:]

        return final

    return load


TOOLS = {"jaxbg": _jaxbg, "libRoadRunner": _roadrunner}


def _seconds(action: Callable[[], Any]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def measure(tool: str, path: str, reference: np.ndarray) -> dict[str, float]:
    load = TOOLS[tool]()
    memory, start = peak_megabytes(), time.process_time()
    final = load(path)
    build = 0.0
    for rtol in TOLERANCES:
        error = float(np.abs(final(rtol) / reference - 1).max())
        build = build or time.process_time() - start
        if error <= MARGIN:
            break
    best = min(_seconds(lambda: final(rtol)) for _ in range(3))
    memory = peak_megabytes() - memory
    return {"build_s": build, "run_ms": 1e3 * best, "memory_MB": memory, "rtol": rtol, "error": error}


def reference_solution(model: Any) -> np.ndarray:
    """From SciPy's BDF on the kinetic constants, which shares no solver with either tool."""
    from scipy import sparse
    from scipy.integrate import solve_ivp

    forward, reverse = (sparse.csr_array(matrix.T) for matrix in model.stoichiometry[:2])
    net, kf, kr = (reverse - forward).T, model.kf, model.kr

    def rates(_: float, x: np.ndarray) -> np.ndarray:
        return net @ (kf * np.exp(forward @ np.log(x)) - kr * np.exp(reverse @ np.log(x)))

    pattern = abs(net) @ (forward + reverse)
    tolerances = {"rtol": REFERENCE_TOLERANCE, "atol": 1e-2 * REFERENCE_TOLERANCE}
    return solve_ivp(rates, (0, DURATION), model.amounts, "BDF", jac_sparsity=pattern, **tolerances).y[:, -1]


def compare(sizes: tuple[int, ...]) -> dict[str, Any]:
    from jaxbg.errors import ComputationError, import_extra
    from jaxbg.io.sbml_export import network_document

    import_extra("roadrunner", "benchmarks")
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for size in sizes:
            model, path = network(size), Path(folder) / f"{size}.xml"
            path.write_text(network_document(model, None).text())  # with no annotation to help jaxbg
            np.save(path.with_suffix(".npy"), reference_solution(model))
            for tool in TOOLS:
                child = subprocess.run(
                    [sys.executable, "-m", "benchmarks.scale", tool, str(path)],
                    cwd=PROJECT,
                    env=os.environ | {"JAXBG_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"},
                    capture_output=True,
                    text=True,
                )
                if child.returncode:
                    raise ComputationError(f"{tool} failed on {size} species: {child.stderr[-500:]}")
                found[tool, size] = json.loads(child.stdout.splitlines()[-1])
                if found[tool, size]["error"] > MARGIN:
                    raise ComputationError(f"{tool} is off by {found[tool, size]['error']:.2g} at {size} species.")
    measures = {"build": "build_s", "run": "run_ms", "memory": "memory_MB"}
    ratios = {
        f"{label}_vs_roadrunner_{size}": found["libRoadRunner", size][key] / found["jaxbg", size][key]
        for label, key in measures.items()
        for size in sizes
    }
    small, large = sizes[-2:]
    growth = {
        label: math.log(found["jaxbg", large][key] / found["jaxbg", small][key], large / small)
        for label, key in measures.items()
    }
    return {
        "networks": [{"tool": tool, "species": size, **row} for (tool, size), row in found.items()],
        "growth_exponents": growth,  # of jaxbg, between the two largest sizes; 1 is linear
        "ratios": ratios,  # libRoadRunner's over jaxbg's
    }


def run(options: argparse.Namespace) -> dict[str, Any]:
    return compare(SIZES)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2], np.load(Path(sys.argv[2]).with_suffix(".npy")))))
