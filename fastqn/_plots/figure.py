"""A figure whose PDFs embed TrueType fonts. Many journals refuse matplotlib's default, Type 3."""

from typing import Any

import matplotlib
from matplotlib.figure import Figure

_TRUE_TYPE = 42


class TrueTypeFigure(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": _TRUE_TYPE, "ps.fonttype": _TRUE_TYPE}):
            super().savefig(*arguments, **options)
