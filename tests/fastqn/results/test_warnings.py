import json
import pickle

import pytest

import fastqn as fq
from fastqn._engines.decomposition import wording
from fastqn._results import warnings
from fastqn._results.warnings import WarningKind


@pytest.fixture(scope="module")
def congested(symmetric):
    return symmetric.with_values({"arrival_rate": 4.3})


def test_a_warning_is_a_string_with_its_kind_and_measures(congested):
    found = fq.solve(congested)
    for (warning,) in (found.warnings, pickle.loads(pickle.dumps(found)).warnings):
        assert warning.startswith("outside the method's range of trust: ")
        assert warning.kind == "approximation"
        assert "sojourn_time" in warning.measures
    assert type(found.to_dict()["warnings"][0]) is str
    assert json.loads(json.dumps(found.warnings)) == [warning]


def test_results_that_hold_others_keep_their_warnings_kinds(congested):
    (warning,) = fq.compare(congested, customers=1e6, seed=1).warnings
    assert (warning.kind, warning.split(":")[0]) == ("approximation", "decomposition")
    short = fq.simulate(congested, precision=1e-4, precision_of="orbit_size", customers=1e6, seed=1)
    assert [(w.kind, w.measures) for w in short.warnings] == [("imprecise", ("orbit_size",))]


def test_a_sweeps_status_does_not_depend_on_a_warnings_words(congested, monkeypatch):
    monkeypatch.setattr(warnings, "UNTRUSTED", "metastable")
    monkeypatch.setattr(wording, "_doubt", wording._doubt.__wrapped__)
    found = fq.sweep(congested, {"arrival_rate": [4.3]}, algorithm="newton")
    assert found["reason"][0].startswith("metastable: ")
    assert found.status.tolist() == ["congested"]


def test_the_manual_explains_every_kind(cases):
    page = (cases.parents[1] / "docs" / "results.md").read_text(encoding="utf-8")
    assert [kind for kind in WarningKind if f"| `{kind}` |" not in page] == []
