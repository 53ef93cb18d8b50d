"""The time and peak memory of a piece of code, run in a process of its own."""

import subprocess
import sys
from pathlib import Path

# On Linux getrusage would count the parent's memory at the time of the fork.
_SCRIPT = """
{setup}
import pathlib, re, resource, time
began = time.perf_counter()
value = {expression}
taken, status = time.perf_counter() - began, pathlib.Path("/proc/self/status")
if status.exists():
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(taken, peak / 1e9, float(value))
"""


def measured(setup, expression):
    """The seconds that the expression takes, the process's peak in GB, and the number it gives."""
    command = [sys.executable, "-c", _SCRIPT.format(setup=setup, expression=expression)]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True)
    return tuple(map(float, done.stdout.split()[-3:]))
