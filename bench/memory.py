"""The peak memory of a piece of code, run in a process of its own."""

import subprocess
import sys
from pathlib import Path

# On Linux getrusage would count the parent's memory at the time of the fork.
_REPORT = """
import pathlib, re, resource
status = pathlib.Path("/proc/self/status")
if status.exists():
    print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def peak_gigabytes(code):
    command, root = [sys.executable, "-c", code + _REPORT], Path(__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, check=True)
    return int(done.stdout.split()[-1]) / 1e9
