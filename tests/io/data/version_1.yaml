# Version 1 of the model file, with each of its forms. Every later release must read it as it stands.
jaxbg: 1
name: small cell
description: Two channels, a carrier, a buffer and an enzyme.

constants:
  temperature: 27 degC

compartments:
  cytosol: 2 pL
  bath: 0.01 nL

species:
  Ki: 140 mM in cytosol
  Nai: {concentration: 0.01 M, in: cytosol}
  Cai: 100 nM in cytosol
  NO: {amount: 4 fmol, in: cytosol}
  P: 0 mM in cytosol

chemostats:
  Ke: 5 mM in bath
  Nae: 145 mM in bath

membrane:
  capacitance: 20 pF
  voltage: -0.07 V
  calcium: Cai
  stimulus: {amplitude: 0.4 nA, duration: 1 ms, start: 10 ms, period: 50 ms, carrier: [Ki, Ke]}

channels:
  K:
    count: 2e3
    gates:
      n: {alpha: 0.5 /ms, zf: 1, beta: 100 /s, zr: -0.5, copies: 2}
    pores:
      K: {permeability: 0.2 pL/s}
  Na:
    gates:
      c:
        states: {C: 90 %, O: 0.1, B: 0}
        open: O
        reactions:
          opening: {equation: C <-> O, kf: 20 /s, kr: 180 /s, zf: 0.25}
          block: {equation: O + Cai <-> B, kf: 3 /(uM s), kr: 2 Hz}
    pores:
      Na: {conductance: 500 pS}

transporters:
  carrier:
    states: {T: 0.02 fmol, TNa: 10 amol}
    reactions:
      load: {equation: T + Nae <-> TNa, kf: 1 /mM/s, kr: 30 /s, zr: 0.5}
      unload: {equation: TNa <-> T + Nai, kf: 30 /s, kr: 1 mM^-1 s^-1, zf: -0.5}
  buffer:
    scale: 0.5
    states: {Bf: 40 uM in cytosol, BfCa: 10 uM in cytosol}
    reactions:
      binding: {equation: Bf + Cai <-> BfCa, kf: 1e5 /(mM s), kr: 40 /s}

reactions:
  dimerise: {equation: 2 NO <-> P, kf: 6 /(mM min), kr: 0.5 /s}

set:
  Ke: 4.5 mM
scale:
  K: 2
