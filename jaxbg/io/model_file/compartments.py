"""Names for a model's volumes. A model keeps each species' volume, and no compartment."""

from collections.abc import Sequence

from jaxbg.network.parts import Channel, Part, Species, Transporter


def species_of(parts: Sequence[Part]) -> dict[str, Species]:
    states = [state for part in parts if isinstance(part, Transporter) for state in part.states]
    return {part.name: part for part in (*parts, *states) if isinstance(part, Species)}


def name_volumes(parts: Sequence[Part]) -> dict[float, str]:
    """A pore shows which are "inside" and "outside". Volumes that are all 1 pL need no name."""
    species = species_of(parts)
    free = {part.name for part in parts if isinstance(part, Species)}
    volumes = dict.fromkeys(s.volume for s in species.values() if not s.unit and (s.name in free or s.volume != 1))
    names: dict[float, str] = {}
    for pore in (pore for part in parts if isinstance(part, Channel) for pore in part.pores):
        if not names and species[pore.inside].volume != species[pore.outside].volume:
            names = {species[pore.inside].volume: "inside", species[pore.outside].volume: "outside"}
    if set(volumes) <= {1.0}:
        return {}
    return {volume: names.get(volume, f"compartment{number}") for number, volume in enumerate(volumes, 1)}
