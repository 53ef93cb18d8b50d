"""The versions of Numba whose private parts may be used, and the notice for any other.

The shorter compiler pipeline, the kernel cache, calls by address and turning off Numba's runtime
all rely on parts of Numba that any release may change, perhaps to give wrong code rather than an
error. They are therefore used only with versions that have passed `make numba-version`.
"""

import logging
import os

import numba

TESTED_VERSIONS = (
    "0.62.0",
    "0.62.1",
    "0.63.1",
    "0.64.0",
    "0.65.1",
    "0.66.0",
    "0.67.0",
    "0.68.0",
    "0.68.1",
)
IS_TESTED = numba.__version__ in TESTED_VERSIONS
# Worker processes inherit this variable, and so do not repeat their parent's notice.
_NOTICE_GIVEN = "FASTQN_UNTESTED_NUMBA"


def _give_notice() -> None:
    if os.environ.get(_NOTICE_GIVEN) == numba.__version__:
        return
    os.environ[_NOTICE_GIVEN] = numba.__version__
    logging.getLogger("fastqn").warning(
        "fastqn: Numba %s has not been tested with this version of fastqn, so its plain compiler "
        "is used, and kernels take much longer to compile and to run; upgrade fastqn, "
        "or install numba==%s",
        numba.__version__,
        TESTED_VERSIONS[-1],
    )


if not (IS_TESTED or numba.config.DISABLE_JIT):
    _give_notice()
