"""Where compiled kernels are kept between runs, and the notice when one must be compiled."""

import contextlib
import hashlib
import logging
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_PACKAGE = "fastqn.kernels"
# Parsing every module with `ast` would add tens of milliseconds to each start.
_IMPORT = re.compile(
    r"^ *(?:from|import) (fastqn\.kernels[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE
)


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, but a damaged file or a full disk costs a compilation rather than the run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, which takes longer than all else in a solve.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Any) -> None:
    """Give a compiled function a cache in a folder that is named after its source."""
    folder = cache_folder()
    if folder is None or numba.config.DISABLE_JIT:
        return
    try:
        own = folder / _source_digest(dispatcher.py_func.__module__)
    except OSError:
        # Without all of its source, a stale kernel could not be told from a fresh one.
        return
    # Numba reads the setting once, here; other libraries' caches stay where they were.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(own)
    try:
        dispatcher._cache = _KernelCache(dispatcher.py_func)
    finally:
        numba.config.CACHE_DIR = previous


@cache
def cache_folder() -> Path | None:
    """The first writable place for compiled kernels, or None to compile in every process."""
    build = _build_name()
    for root in _cache_roots():
        try:
            (root / build).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / build).close()
        except OSError:
            continue
        return root / build
    return None


@cache
def _source_digest(module: str) -> str:
    """A hash of a module's source and of every kernel module that it imports, however indirectly.

    Numba's own cache notices a change to a kernel's file, but not to a callee in another file.

    Raises:
        OSError: One of those modules has no source file.
    """
    digest, modules = hashlib.sha256(), [module]
    for name in modules:
        source, imported = _read_module(name)
        digest.update(source.encode())
        modules += [other for other in imported if other not in modules]
    return digest.hexdigest()[:16]


def _location(module: str) -> Path:
    """The folder of a package of kernels, or the file of a module less its suffix."""
    return Path(__file__).parent.joinpath(*module.removeprefix(_PACKAGE).split("."))


@cache
def _read_module(module: str) -> tuple[str, list[str]]:
    """A module's source, and the kernel modules that it imports."""
    source = _location(module).with_suffix(".py").read_text(encoding="utf-8")
    imported = []
    for origin, names in _IMPORT.findall(source):
        if _location(origin).is_dir():
            # Packages of kernels define nothing, so each name imported from one is a module.
            listed = re.findall(r"(\w+)(?: as \w+)?", re.sub(r"#.*", "", names))
            imported += [f"{origin}.{name}" for name in listed]
        else:
            imported.append(origin)
    return source, list(dict.fromkeys(imported))


def _build_name() -> str:
    processor = llvmlite.binding.get_host_cpu_name(), numba.core.codegen.get_host_cpu_features()
    host = platform.machine(), processor, numba.config.CPU_NAME
    build = host, sys.version, numba.__version__, numba.config.BOUNDSCHECK
    return hashlib.sha256(repr(build).encode()).hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("FASTQN_CACHE_DIR"):
        yield Path(chosen)
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "fastqn")
    try:
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fastqn")
        if hasattr(os, "getuid"):
            private = Path(tempfile.gettempdir(), f"fastqn-{os.getuid()}")
            private.mkdir(mode=0o700, exist_ok=True)
            # Cached code is executed, so a folder that others can write to will not do.
            status = private.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private
    except (OSError, RuntimeError):
        return


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the pause, once a process, when a kernel is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith(_PACKAGE):
            self.given = True
            later = (
                "later runs load them from disk"
                if cache_folder()
                else "set FASTQN_CACHE_DIR to a writable folder to keep them"
            )
            logging.getLogger("fastqn").warning("fastqn: compiling kernels; %s", later)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
