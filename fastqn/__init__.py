"""Fast, checked answers for queueing networks whose blocked customers are lost or try again."""

from pathlib import Path as _Path

from lazy_loader import attach_stub as _attach_stub

from fastqn._version import VERSION as _VERSION

# In a checkout the subpackages `kernels` and `sweeps` lie beside this folder, not inside it.
if not (_Path(__file__).parent / "kernels").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

__version__ = _VERSION
# `__init__.pyi` lists the public names. A command then loads only the engine that it runs.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
