import csv
import dataclasses
import json
import pickle
import re

import pytest

import fastqn as fq

ODD = "=[bold]<b>x"


@pytest.fixture(scope="module")
def results():
    nodes = [
        fq.Node(name=ODD, buffer=2, service_rates=[1.0]),
        fq.Node(buffer=2, service_rates=[1.0]),
    ]
    model = fq.Network(nodes=nodes, arrival_rate=1.0)
    return {
        "solve": fq.solve(model, history=True),
        "simulate": fq.simulate(model, customers=1000, seed=1),
        "stability": fq.stability(model),
        "compare": fq.compare(model.with_values({"arrival_rate": 0.1}), customers=1000, seed=1),
        "sweep": fq.sweep(model, {"arrival_rate": [1.0, 2.0], "nodes.0.name": ["a", ODD]}),
    }


@pytest.mark.parametrize("kind", ["solve", "simulate", "stability", "compare", "sweep"])
def test_every_result_converts_and_saves(results, kind, tmp_path):
    result = results[kind]
    result.save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text()) == {"format": 1, **result.to_dict()}
    result.save(tmp_path / "result.csv")
    header, *rows = csv.reader((tmp_path / "result.csv").read_text().splitlines())
    assert (header, len(rows)) == (list(result.to_pandas()), len(result.to_pandas()))
    assert not any(cell.startswith("=") for row in rows for cell in row)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert "<b>x" not in result._repr_html_()
    assert "&lt;b&gt;x" in result._repr_html_()
    assert ODD in str(result)


def test_results_are_read_only(results):
    with pytest.raises(dataclasses.FrozenInstanceError):
        results["solve"].sojourn_time = 0
    solved, simulated = results["solve"].nodes.blocking, results["simulate"].nodes.blocking.low
    for array in (solved, simulated, results["sweep"]["throughput"]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_a_level_is_a_table_of_its_own(results):
    frame = results["simulate"].nodes.to_pandas()
    assert list(frame["name"]) == [ODD, "1"]
    assert list(frame["blocking_high"]) == list(results["simulate"].nodes.blocking.high)


def test_a_large_result_shows_its_worst_nodes():
    model = fq.Network(
        nodes=[fq.Node(buffer=9, service_rates=[1.0], count=500)], arrival_rate=250.0
    )
    text = str(fq.solve(model.with_values({f"nodes.{300 + k}.buffer": 40 - k for k in range(39)})))
    assert "Nodes with the highest blocking" in text
    assert text.split("-\n")[1].split()[0] == "338"
    assert re.search(r"and \d+ more nodes", text)
    assert len(text.splitlines()) < 50


def test_a_failed_save_keeps_the_old_file(results, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "result.csv").write_text("old")
    monkeypatch.setattr("fastqn._results.export.write_csv", full_disk)
    with pytest.raises(fq.InputError, match="No space"):
        results["solve"].save(tmp_path / "result.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_path_can_pick_one_node():
    found = fq.solve(fq.example("call-centre"))
    assert found["nodes.agents.blocking"] == found["nodes.1.blocking"] == found.nodes.blocking[1]
    with pytest.raises(fq.InputError, match="no row 2"):
        found["nodes.2.blocking"]
