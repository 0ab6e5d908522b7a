"""A drug that blocks the delayed rectifier of the cardiac cell, given in rising doses."""

import jaxbg

IC50 = 1.0  # uM
doses = [0.0, 0.05, 0.1, 0.15]  # uM, for 10 beats each
changes = [jaxbg.Change(10.0 * step, scale={"K": 1 / (1 + dose / IC50)}) for step, dose in enumerate(doses)]

cell = jaxbg.cardiac.cell()
run = jaxbg.simulate(cell, jaxbg.Pacing(period=1.0, beats=10 * len(doses)), changes=changes)
apd90 = run.beats.apd90[9::10]
for dose, duration in zip(doses, apd90, strict=True):
    print(f"{dose:4.2f} uM: APD90 {duration:.1f} ms")
run.plot().savefig("channel_block.png")
