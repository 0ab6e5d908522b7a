"""What a solution of a bond graph gives by name: every species, flux and current of the full network."""

from collections import defaultdict
from collections.abc import Mapping

from jaxbg.network.rate_laws import turnover
from jaxbg.network.scheme import scheme_of
from jaxbg.network.structure import Structure
from jaxbg.reduce.equations import CARRIED, DRIVE, Output
from jaxbg.solve.expression import ZERO, Expr, symbol, total


def network_outputs(structure: Structure, levels: Mapping[str, Expr], voltage: Expr) -> dict[str, Output]:
    """`levels` holds both the channels' states and their gates' states."""
    scheme = scheme_of(structure, lump=False)
    outputs = {"V": Output(voltage, "mV")} if structure.has_membrane else {}
    units = {species.name: species.unit for species in structure.species}
    for name, pool in scheme.pools.items():
        outputs[name] = Output(scheme.multipliers[pool.owner] * levels[name], units.get(name, "fmol"))
    for channel in structure.channels:
        for gate in channel.gates:
            for state in gate.states:
                outputs[gate.fractions.get(state, state)] = Output(levels[state], "")

    channels = {channel.name for channel in structure.channels}
    currents: dict[str, list[Expr]] = defaultdict(list)
    supplies: dict[str, list[Expr]] = {name: [] for name, pool in scheme.pools.items() if pool.chemostat}
    picoamperes = structure.constants.faraday / 1e3  # for each fmol/s of charge
    for step in scheme.steps:
        flux = scheme.multipliers[step.owner] * turnover(
            scheme, step, levels, voltage, structure.constants.thermal_voltage
        )
        outputs[f"flux:{step.name}"] = Output(flux, "fmol/s")
        for name, count in step.change:
            if name in supplies:
                supplies[name].append(-float(count) * flux)
        if (outward := picoamperes * (step.zf - step.zr) * flux) is not ZERO:
            is_gating = step.owner in channels and not step.pore
            currents["gating" if is_gating else step.component].append(outward)
            if step.pore:
                currents[step.pore].append(outward)
    if structure.has_membrane:
        injected = DRIVE * symbol("Cm") / 1e3
        currents["stimulus"].append(-injected)
        if structure.stimulus and structure.stimulus.carrier:
            for name, sign in zip(structure.stimulus.carrier, (-1, 1), strict=True):
                if name in supplies:
                    supplies[name].append(sign * CARRIED * injected / (picoamperes * structure.stimulus.valence))
    outputs |= {f"supply:{name}": Output(total(terms), "fmol/s") for name, terms in supplies.items()}
    return outputs | {f"current:{name}": Output(total(terms), "pA") for name, terms in currents.items()}
