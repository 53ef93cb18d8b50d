"""Adding whole files to a folder that must never hold a partial or a temporary one.

Some Parquet readers take every file under a folder for data, hidden files included.
"""

import os
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from fastqn._errors import accessing


def publish(path: Path, data: Any, replace: bool = True) -> None:
    """Write the file whole or not at all. Unless `replace`, one that is already there is kept.

    On Linux's local file systems the file has no name until it is complete. Elsewhere it is drafted
    beside the folder, and inside it only if that fails too.
    """
    folder = path.parent.resolve()
    with suppress(AttributeError, OSError):
        return _publish_unnamed(path, data, replace)
    with suppress(OSError):
        return _publish_draft(folder.parent / f"{_prefix(folder)}.{path.stem}", path, data, replace)
    with accessing(path, "written"):
        return _publish_draft(folder / f".{path.stem}", path, data, replace)


def remove_drafts(folder: Path, is_finished: Callable[[str], bool]) -> None:
    """Delete the drafts that killed processes left of the files whose stems are finished."""
    folder = folder.resolve()
    for place, prefix in (folder, ""), (folder.parent, _prefix(folder)):
        pattern = re.compile(re.escape(prefix) + r"\.([\w-]+)\.[0-9a-f]{16}\.tmp")
        with suppress(OSError):
            for draft in place.iterdir():
                if (found := pattern.fullmatch(draft.name)) and is_finished(found[1]):
                    draft.unlink(missing_ok=True)


def _prefix(folder: Path) -> str:
    return f".{folder.name[:50]}"


def _write(file: IO[bytes], data: Any) -> None:
    file.write(data)
    file.flush()
    os.fsync(file.fileno())


def _publish_unnamed(path: Path, data: Any, replace: bool) -> None:
    flags, folder = os.O_TMPFILE | os.O_WRONLY, os.open(path.parent, os.O_RDONLY)
    try:
        with os.fdopen(os.open(path.parent, flags, 0o666), "wb") as file:
            _write(file, data)
            if replace:
                path.unlink(missing_ok=True)
            with suppress(FileExistsError):
                os.link(f"/proc/self/fd/{file.fileno()}", path.name, dst_dir_fd=folder)
    finally:
        os.close(folder)


def _publish_draft(stem: Path, path: Path, data: Any, replace: bool) -> None:
    draft = stem.with_name(f"{stem.name}.{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            _write(file, data)
        if not replace:
            # Unlike a rename, a link never replaces a file that another process wrote first.
            with suppress(OSError):
                os.link(draft, path)
        if replace or not path.exists():
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
