"""Writing files atomically, so that a failed write leaves any earlier file intact."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from fastqn._errors import InputError, accessing


def user_path(path: str | os.PathLike[str]) -> Path:
    """The path with a leading `~` replaced by the home folder, if there is such a user."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        return Path(path)


def destination(
    path: str | os.PathLike[str], suffixes: Sequence[str], keep: Sequence[Path] = ()
) -> Path:
    """Check an output path before any work is spent on the result, and return it.

    Its name must end in one of `suffixes`, and it must not be one of the input files in `keep`.
    """
    path = user_path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name of this file must end in {' or '.join(suffixes)}")
    if path.resolve() in [user_path(kept).resolve() for kept in keep]:
        raise InputError(
            f"{path}: the result would replace a file of the model; choose another name"
        )
    if (path.parent / "index.parquet").exists():
        raise InputError(f"{path}: readers would take it for part of the sweep; write it elsewhere")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written; choose another place")
    return path


@contextmanager
def replacing(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """Open a temporary file that replaces `path` once it is complete and flushed to disk."""
    draft = path.with_name(f".{path.stem[:40]}.{secrets.token_hex(8)}.tmp")
    text: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": ""}
    with accessing(path, "written"):
        try:
            with draft.open("xb" if binary else "x", **text) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
