"""Raised potassium outside the cardiac cell, and its washout."""

from matplotlib.figure import Figure

import jaxbg

cell = jaxbg.cardiac.cell()
changes = [jaxbg.Change(10.0, Ke=9.0), jaxbg.Change(20.0, Ke=5.4)]  # s, mM
run = jaxbg.simulate(cell, jaxbg.Pacing(period=1.0, beats=30), changes=changes, traces=[10, 20, 30])

figure = Figure(layout="constrained")
axes = figure.subplots()
for number, stage, line in ((10, "before", "-"), (20, "raised", "-"), (30, "washed out", "--")):
    beat, shown = run.beats[number - 1], run.sample_beat == number
    print(f"{stage:10}  Ke {beat['Ke_mM']:.1f} mM, rest {beat.v_dia:.1f} mV, APD90 {beat.apd90:.1f} ms")
    axes.plot(run.t[shown] - (number - 1), run["V"][shown], line, label=stage)
axes.set(xlabel="time in the beat (s)", ylabel="V (mV)")
axes.legend()
figure.savefig("hyperkalaemia.png")
