"""The peak memory of a measured process. It imports nothing heavy, so that it adds nothing to the figure."""

import math
import sys
from pathlib import Path


def peak_megabytes() -> float:
    # On Linux, getrusage starts from the parent's peak.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # bytes on macOS
