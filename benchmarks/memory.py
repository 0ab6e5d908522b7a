"""The peak memory of a measured process. It imports nothing heavy, so that it adds nothing to the figure."""

import resource
from pathlib import Path

# A child that imports this starts here, since the benchmarks are not installed with jaxbg.
PROJECT = Path(__file__).resolve().parent.parent


def peak_megabytes() -> float:
    # On Linux, getrusage starts from the parent's peak.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # bytes on macOS
