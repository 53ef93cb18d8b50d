"""Writes the manual's table of which method takes which feature. `make engine-table` runs this."""

import textwrap
from pathlib import Path

import fastqn as fq
from fastqn._engines import catalog
from fastqn._models.features import POLICY_GROUP, TIMES_GROUP, Feature

PAGE = Path(__file__).parents[2] / "docs" / "engines.md"
# Each table's columns: the heading, and the task and method in the catalog.
TABLES = {
    "Steady states": {
        "`decomposition`": ("solve", "decomposition"),
        "`refined`": ("solve", "refined"),
        "`exact`": ("solve", "exact"),
        "`auto`": ("solve", "auto"),
        "`simulate`": ("simulate", None),
        "`rare` blocking": ("simulation of a rare blocking", None),
        "`rare` loss": ("simulation of a rare loss", None),
    },
    "Traces, stability and sensitivities": {
        "`trace`: `simulation`": ("trace", "simulation"),
        "`trace`: `exact`": ("trace", "exact"),
        "`stability`: `decomposition`": ("stability", "decomposition"),
        "`stability`: `exact`": ("stability", "exact"),
        "`stability`: `simulation`": ("stability", "simulation"),
        "`sensitivities`": ("sensitivities", None),
    },
}
# A target wait only asks for a measure, so it has no row.
ROWS = [feature for feature in Feature if feature is not Feature.SERVICE_LEVEL]
_PHRASES = {Feature.LOSSES: "lost customers", Feature.QUEUE_LIMITS: "queue limits"}


def _phrase(feature):
    general = "general " * (feature.group == TIMES_GROUP)
    article = "a " * (feature.group == POLICY_GROUP)
    return _PHRASES.get(feature, general + article + feature.label)


def _listed(features, joint="and"):
    *others, last = [_phrase(feature) for feature in ROWS if feature in features]
    return f"{', '.join(others)} {joint} {last}" if others else last


def _fields(feature, rows=fq.Network._rows, prefix=""):
    """The dotted paths of a network's fields that can give it the feature."""
    for name, row in rows.items():
        if feature in row.features:
            yield f"`{prefix}{name}`"
        if name in ("nodes", "orbit"):
            yield from _fields(feature, row.parts, f"{name}.")


def _cases(task, method):
    """The method's scopes, each with its engine's condition, but for those within another."""
    engines = catalog.engines_of(task, method)
    cases = [(s.kinds, s.features & {*ROWS}, e.condition) for e in engines for s in e.scopes]
    free = [(kinds, features - only.about, None) for kinds, features, only in cases if only]
    cases += [case for case in free if case[1]]

    def is_within(case, other):
        kinds = all(issubclass(kind, other[0]) for kind in case[0])
        return case != other and kinds and case[1] <= other[1] and other[2] in (None, case[2])

    return [c for c in dict.fromkeys(cases) if not any(is_within(c, other) for other in cases)]


def _limits(kinds, features, condition):
    model = "A network" if fq.Network in kinds else f"A `{kinds[0].__name__}`"
    left_out = {*ROWS} - features
    if len(left_out) < len(features):
        which = f"with anything but {_listed(left_out, 'or')}"
    else:
        which = f"with no features but {_listed(features)}"
    return f"{model} {which}{f', where {condition.text}' if condition else ''}."


def _column(task, method, notes):
    """Each feature's cell. The method's widest scope says "yes", and any other gets a note."""
    cases = [case for case in _cases(task, method) if fq.FiniteSource not in case[0]]
    general = [features for kinds, features, only in cases if fq.Network in kinds and not only]
    widest, cells = max(general, key=lambda each: (Feature.CLASSICAL_ORBIT in each, len(each))), {}
    for feature in ROWS:
        texts = [_limits(*case) for case in cases if feature in case[1] - widest]
        numbers = sorted(notes.setdefault(text, len(notes) + 1) for text in texts)
        cells[feature] = "yes" if feature in widest else ", ".join(map("({})".format, numbers))
    return cells


def _table(columns):
    notes = {}
    cells = [_column(*key, notes) for key in columns.values()]
    rows = [["Feature", "Set by", *columns], ["---"] * (2 + len(columns))]
    for feature in ROWS:
        name = _phrase(feature).removeprefix("a ").capitalize()
        rows.append([name, ", ".join(_fields(feature)), *(c[feature] or "no" for c in cells)])
    lines = [f"| {' | '.join(row)} |" for row in rows] + [""]
    for text, number in notes.items():
        lines.append(textwrap.fill(f"{number}. {text}", 120, subsequent_indent="   "))
    return "\n".join(lines).strip()


def _special_models():
    """What takes a `FiniteSource`, and the methods that take only one kind of model."""
    keys = dict.fromkeys((e.task, e.method) for e in catalog.ENGINES)
    public = [key for key in keys if key[0] in fq.__all__ and key[0] != "sweep"]
    in_tables = {key for columns in TABLES.values() for key in columns.values()}
    lines = ["| Function | `method` | Takes |", "| --- | --- | --- |"]
    for task, method in public:
        for case in _cases(task, method):
            if fq.FiniteSource in case[0] or (method and (task, method) not in in_tables):
                lines.append(f"| `{task}` | {f'`{method}`' if method else ''} | {_limits(*case)} |")
    return "\n".join(lines)


def page():
    """The page's own introduction, and then the tables as the catalog has them."""
    sections = {title: _table(columns) for title, columns in TABLES.items()}
    sections["Finite sources, and methods for one kind of model"] = _special_models()
    introduction = PAGE.read_text(encoding="utf-8").partition("\n## ")[0]
    return introduction + "".join(f"\n## {title}\n\n{text}\n" for title, text in sections.items())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
