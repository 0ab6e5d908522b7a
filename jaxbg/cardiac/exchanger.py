"""The Na/Ca exchanger: six states, which trade 3 Na for 1 Ca."""

from jaxbg.network.parts import Reaction, Species, Transporter


def sodium_calcium_exchanger() -> Transporter:
    states = [Species(f"NCX{number}", 7.2174e-4) for number in range(1, 7)]
    reactions = [
        Reaction("NCX_r1", "NCX1 <-> NCX2 + 3 Nai", 4.11351663e13, 80441.0773),
        Reaction("NCX_r2", "NCX2 + Cai <-> NCX3", 7.27105195e9, 4.69173292e11),
        Reaction("NCX_r3", "NCX3 <-> NCX4", 151664597, 817247677),
        Reaction("NCX_r4", "NCX4 <-> NCX5 + Cae", 2.52814955e12, 1.84985244e14),
        Reaction("NCX_r5", "NCX5 + 3 Nae <-> NCX6", 2.04652812e9, 51228608.3),
        Reaction("NCX_r6", "NCX6 <-> NCX1", 354.063827, 284303534, zf=-0.55679012, zr=0.44320988),
    ]
    return Transporter("NCX", states, reactions)
