"""Fit the hERG channel to a recording: python herg.py [RECORDING [UNFITTED_RECORDING]].

With no recording, it makes a noisy one from known parameters.
"""

import sys

from jaxbg.cardiac.herg import beattie_parameters, herg, synthetic_recording
from jaxbg.fit import fit_channel
from jaxbg.io.recordings import read_recording

model = herg(temperature_c=21.4).set(Ki=130, Ke=4)
recording = read_recording(sys.argv[1]) if sys.argv[1:] else synthetic_recording(model)

result = fit_channel(model, recording, blank=0.005, seed=0)
print(result)
errors = result.standard_errors_of(beattie_parameters)
for name, value in beattie_parameters(result.model).items():
    print(f"{name} = {value:.5g} +/- {errors[name]:.2g}")
for path in sys.argv[2:]:
    print(f"{path}: RMSE over range {result.predict(read_recording(path)).rmse_over_range:.4g}")
result.plot().savefig("herg.png")
