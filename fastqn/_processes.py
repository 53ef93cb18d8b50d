"""Worker processes that never outlive the process that started them."""

import os
import threading
import time
from typing import Any

_SECONDS_BETWEEN_LOOKS = 0.2


def exit_with(parent: int) -> None:
    """End this process once the process `parent` has ended, however that happened."""

    def watch() -> None:
        while os.getppid() == first and (first == parent or _exists(parent)):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    first = os.getppid()
    if os.name == "posix" and parent != os.getpid():
        threading.Thread(target=watch, daemon=True).start()


def _exists(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError:
        return False
    return True


def tied_to_this_process() -> dict[str, Any]:
    """The options that make the workers of a process pool, or of joblib, call `exit_with`."""
    return {"initializer": exit_with, "initargs": (os.getpid(),)}
