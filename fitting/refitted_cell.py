"""From data to action potential: redo all the paper's fits, build the cell from them, and pace it.

Run as `python refitted_cell.py [FOLDER]`, where the folder holds the exchanger's recordings.
"""

import sys

import jaxbg
from jaxbg.cardiac.fit_study import fit_luo_rudy, refitted_cell

fits = fit_luo_rudy(sys.argv[1] if len(sys.argv) > 1 else None, seed=0)
cells = {"published": jaxbg.cardiac.cell(), "refitted": refitted_cell(fits)}
runs = {name: jaxbg.simulate(cell, jaxbg.Pacing(period=1.0, beats=10)) for name, cell in cells.items()}
for name, run in runs.items():
    print(f"{name}: APD90 {run.beats.apd90[-1]:.2f} ms, calcium peak {run.beats.ca_peak[-1]:.3f} uM")
runs["refitted"].plot().savefig("refitted_cell.png")
