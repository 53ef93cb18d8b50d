"""Whether a call asks for the study that a folder holds, and how it then continues that study.

A study is identified by what was asked. What was derived from that, such as a logarithmic axis's
values, the order of the points and the default measures, can differ between processors and between
releases, so it is taken from the folder.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastqn._errors import InputError
from fastqn._formats.text import warn
from fastqn._model_files.saving import as_written
from fastqn._version import VERSION
from fastqn.sweeps.points import SAMPLED
from fastqn.sweeps.study import Study

# Powers and logarithms differ between processors by less than this, relative to their value.
_ROUNDING = 1e-14
_DERIVED = ("axes", "order", "measures")
# Where SciPy's distributions that are made from data keep it.
_DATA = ("xk", "pk", "_hbins", "_hpdf")


def _hashed(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def _distribution_digest(law: Any) -> str:
    """A hash of a SciPy distribution's family, parameters and data.

    The code of a user's own family may change under the same name, so its quantiles count too.
    """
    family = getattr(law, "dist", law)
    names = [*(getattr(family, "shapes", None) or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, getattr(law, "args", ()), strict=False)) | getattr(law, "kwds", {})
    values = {"loc": 0, "scale": 1, **given} | {name: getattr(family, name, ()) for name in _DATA}
    summary = [law.mean(), *law.support()]
    if not type(family).__module__.startswith("scipy."):
        summary += list(law.ppf(1 / (1 + np.exp(np.linspace(14, -14, 57)))))
    exact = {name: np.asarray(values[name], float).tolist() for name in sorted(values)}
    return _hashed([type(family).__qualname__, exact, [f"{value:.9g}" for value in summary]])


def new_index(study: Study, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """What a folder's index says about a study that these arguments of `sweep` asked for."""
    laws: list[Any] = []
    listed = [values for values in study.design.axes.values() if values.dtype.kind == "O"]
    as_written([study.model, listed], laws.append)
    axes, sampled = arguments.get("axes"), study.design.kind in SAMPLED
    asked = {
        "axes": {
            str(path): [as_written(given, describe=True), as_written(arguments.get("samples"))]
            for path, given in (axes.items() if isinstance(axes, Mapping) else ())
            if sampled or isinstance(given, Mapping)
        },
        "default_measures": arguments.get("measures") is None,
        "distributions": (digests := list(map(_distribution_digest, laws))),
    }
    description = study.description()
    return {
        "version": VERSION,
        "part_size": study.part_size,
        "fingerprint": _hashed([description, digests] if digests else description),
        "study": description,
        "asked": asked,
    }


def _alike(ours: Any, theirs: Any) -> bool:
    """Whether two pieces of plain data are equal, but for rounding."""
    if ours == theirs:
        return True
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_alike(ours[key], theirs[key]) for key in ours)
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(_alike, ours, theirs))
    floats = isinstance(ours, float) and isinstance(theirs, float)
    return floats and math.isclose(ours, theirs, rel_tol=_ROUNDING)


def _differences(own: Mapping[str, Any], index: Mapping[str, Any]) -> list[str]:
    """The names of what differs. The indexes of releases before 0.3.0 do not say what was asked."""
    ours, theirs, asked = own["study"], index["study"], index.get("asked")

    def same_axis(path: str) -> bool:
        given = own["asked"]["axes"].get(path)
        as_asked = given is not None and asked and asked["axes"].get(path) == given
        return bool(as_asked) or _alike(ours["axes"][path], theirs["axes"][path])

    same = {
        key: _alike(ours.get(key), theirs.get(key)) for key in ours | theirs if key not in _DERIVED
    }
    same["axes"] = list(ours["axes"]) == list(theirs["axes"]) and all(map(same_axis, ours["axes"]))
    by_default = own["asked"]["default_measures"] and (not asked or asked["default_measures"])
    same["measures"] = by_default or list(ours["measures"]) == list(theirs["measures"])
    if asked and same["model"] and same["axes"]:
        same["distributions"] = asked["distributions"] == own["asked"]["distributions"]
    return [key for key, holds in same.items() if not holds]


def continued(study: Study, own: Mapping[str, Any], index: Mapping[str, Any], out: Path) -> Study:
    """The study, whose index would be `own`, as the folder with this `index` holds it.

    Raises:
        InputError: The folder holds a different study.
    """
    if not (differing := _differences(own, index)):
        ours, theirs = own["study"], index["study"]
        axes = {
            path: values
            if values.dtype.kind == "O" or ours["axes"][path] == theirs["axes"][path]
            else np.array(theirs["axes"][path])
            for path, values in study.design.axes.items()
        }
        design = study.design._replace(axes=axes, order=theirs["order"])
        study = study.as_stored(design, list(theirs["measures"]), index["part_size"])
        differing = ["measures"] * (list(theirs["measures"].items()) != study.columns)
    if differing:
        raise InputError(
            f"{out} holds a different study: its {' and '.join(differing)} cannot change; "
            "choose another folder"
        )
    if "asked" not in index and own["asked"]["distributions"]:
        warn(
            f"{out} knows its SciPy distributions by five quantiles only; if they have changed, "
            "choose another folder"
        )
    return study
