"""Where compiled kernels are kept between runs, and the notice when one must be compiled."""

import contextlib
import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba

from fastqn.kernels.numba_versions import IS_TESTED

_PACKAGE = "fastqn.kernels"
# Parsing every module with `ast` would add tens of milliseconds to each start.
_IMPORT = re.compile(
    r"^ *(?:from|import) (fastqn\.kernels[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE
)
_LOG = logging.getLogger("fastqn")
# What the notice calls each folder of kernels.
_PURPOSES = {
    "by_attempts": "classes, giving up and sharing policies",
    "customers": "simulation",
    "decomposition": "the decomposition",
    "exact": "exact chains",
    "finite_source": "finite sources",
    "linear_algebra": "linear equations",
    "paths": "traces",
    "product_form": "the product form",
    "rare_events": "rare events",
    "refined": "the refined method",
    "simulation": "simulation",
}
_announced: set[str] = set()


class _KernelCache:
    """Takes the place of Numba's cache, which cannot read a folder that it cannot write to.

    Each compiled kernel is one file. A damaged file or a full disk costs only a compilation.
    """

    cache_path = None

    def __init__(self, function: Callable[..., Any], digest: str | None) -> None:
        self._function, self._digest = function, digest

    def _file(self, signature: Any) -> Path:
        module = self._function.__module__.rpartition(".")[2]
        name = f"{module}.{self._function.__name__}-{_hashed(signature)}.pickle"
        return Path(_build_name(), str(self._digest), name)

    def holds(self, signature: Any) -> bool:
        return any(os.access(root / self._file(signature), os.R_OK) for root in _roots_to_read())

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        # Numba's cache would import its whole compiler, which takes longer than all else in a
        # solve.
        rtsys.initialize(context)
        for root in _roots_to_read() if self._digest else ():
            with contextlib.suppress(Exception):
                data = (root / self._file(signature)).read_bytes()
                if hashlib.sha256(data[32:]).digest() == data[:32]:
                    return CompileResult._rebuild(context, *pickle.loads(data[32:]))
        _announce(self._function.__module__)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        from numba.core import serialize

        if self._digest is None or (root := writable_root()) is None:
            return
        data, path = serialize.dumps(compiled._reduce()), root / self._file(signature)
        draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
        with contextlib.suppress(OSError):
            try:
                path.parent.mkdir(exist_ok=True)
                draft.write_bytes(hashlib.sha256(data).digest() + data)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def cached_dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """The function as Numba compiles it, with a cache in a folder named after its source."""
    try:
        digest = _source_digest(function.__module__)
    except OSError:
        # Without all of its source, a stale kernel could not be told from a fresh one.
        digest = None
    if not IS_TESTED:
        return _with_plain_cache(function, digest, options)
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = _KernelCache(function, digest)
    return dispatcher


def lacks(dispatcher: Any, signature: Any) -> bool:
    """Whether a kernel is known to need compiling. If so, the user is told."""
    if missing := not dispatcher._cache.holds(signature):
        _announce(dispatcher.py_func.__module__)
    return missing


def _with_plain_cache(
    function: Callable[..., Any], digest: str | None, options: dict[str, Any]
) -> Any:
    """The function with Numba's own cache, which loads more slowly and must be writable."""
    if digest is None or (root := writable_root()) is None:
        return numba.njit(**options)(function)
    # Numba reads the setting once, here; other libraries' caches stay where they were.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(root / _build_name() / digest)
    try:
        return numba.njit(cache=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = previous


def _announce(module: str) -> None:
    """Explain the pause, once for each folder of kernels."""
    purpose = _PURPOSES.get(module.removeprefix(f"{_PACKAGE}.").partition(".")[0])
    if purpose is None or purpose in _announced:
        return
    later = "; later runs load them from disk"
    if writable_root() is None:
        later = "; set FASTQN_CACHE_DIR to a writable folder to keep them"
    _LOG.warning("fastqn: compiling the kernels for %s%s", purpose, "" if _announced else later)
    _announced.add(purpose)


@cache
def writable_root() -> Path | None:
    """The first writable place for compiled kernels, or None to compile in every process."""
    for root in _cache_roots():
        try:
            (root / _build_name()).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / _build_name()).close()
        except OSError:
            continue
        return root
    return None


def _roots_to_read() -> Iterator[Path]:
    """The writable place, after any read-only ones that come before it."""
    for root in _cache_roots():
        yield root
        if root == writable_root():
            return


def _hashed(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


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


@cache
def _build_name() -> str:
    """A name for the versions in use, and for the processor that Numba compiles for."""
    import llvmlite.binding as llvm

    config = numba.config
    features = config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten(), config.ENABLE_AVX
    target = llvm.get_process_triple(), config.CPU_NAME or llvm.get_host_cpu_name(), features
    return _hashed((target, sys.version, numba.__version__, config.BOUNDSCHECK, int(config.OPT)))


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
