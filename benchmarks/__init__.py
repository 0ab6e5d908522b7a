"""jaxbg beside its peers. Run `python -m benchmarks NAME`."""

from pathlib import Path

# The checkout. A child process starts here, since the benchmarks are not installed with jaxbg.
PROJECT = Path(__file__).resolve().parent.parent
