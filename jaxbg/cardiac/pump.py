"""The Na/K pump: fifteen states, which trade 3 Na for 2 K at the cost of one MgATP."""

from jaxbg.network.parts import Reaction, Species, Transporter


def sodium_potassium_pump() -> Transporter:
    states = [Species(f"NaK{number}", 0.0078543) for number in range(1, 16)]
    reactions = [
        Reaction("NaK_R1", "NaK1 <-> NaK2 + Ki", 3.35899522e10, 1e6),
        Reaction("NaK_R2", "NaK2 <-> NaK3 + Ki", 8.39748805e9, 1e6),
        Reaction("NaK_R3", "NaK3 + Nai <-> NaK4", 1e6, 2819972.05),
        Reaction("NaK_R4", "NaK4 + Nai <-> NaK5", 1e6, 11279888.2),
        Reaction("NaK_R5", "NaK5 + Nai <-> NaK6", 1724.94234, 1e6, zr=-0.0549513291),
        Reaction("NaK_R6", "NaK6 <-> NaK7 + MgADP", 1423.20005, 225.90477),
        Reaction("NaK_R7", "NaK7 <-> NaK8", 11564.8064, 36355.3201),
        Reaction("NaK_R8", "NaK8 <-> NaK9 + Nae", 34879.2194, 1e6, zr=-0.9450486709),
        Reaction("NaK_R9", "NaK9 <-> NaK10 + Nae", 2.12338754e10, 1e6),
        Reaction("NaK_R10", "NaK10 <-> NaK11 + Nae", 5.30846885e9, 1e6),
        Reaction("NaK_R11", "NaK11 + Ke <-> NaK12", 1e6, 540833.055),
        Reaction("NaK_R12", "NaK12 + Ke <-> NaK13", 1e6, 2163332.22),
        Reaction("NaK_R13", "NaK13 <-> NaK14 + Pi + H", 194.450567, 281037.276),
        Reaction("NaK_R14", "NaK14 + MgATP <-> NaK15", 1e6, 140370877),
        Reaction("NaK_R15", "NaK15 <-> NaK1", 30629.8836, 1573967.56),
    ]
    return Transporter("NaK", states, reactions)
