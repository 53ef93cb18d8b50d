"""Running a script in a fresh interpreter."""

import os
import subprocess
import sys


def python(script, **variables):
    command = [sys.executable, "-c", script]
    environment = os.environ | variables
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
