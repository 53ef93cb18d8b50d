import shlex

import pytest

import fastqn as fq

DAYS = [
    "Shift,Time,arrival_rate,nodes.servers\nearly,09:00,2,3\nearly,09:30,0,\nlate,10:15,1.5,4\n",
    "\ufeffTime;Arrival rate;nodes.servers\r\n23:30;2;3\r\n0:00;0;\r\n00:45;1,5;4\r\nTotal;3;\r\n",
    "at,arrival_rate,nodes.servers\n0,2,3\n30,0,\n75,1.5,4\n\n",
]


@pytest.fixture
def plain(cases):
    return fq.load(cases / "drain.toml")


@pytest.mark.parametrize("text", DAYS)
def test_a_planners_csv_is_read_beside_its_model_file(cases, tmp_path, text):
    (tmp_path / "day.csv").write_text(text, encoding="utf-8", newline="")
    head = 'schedule = "day.csv"\ntime_unit = "minutes"\n'
    (tmp_path / "day.toml").write_text(head + (cases / "drain.toml").read_text())
    assert fq.load(tmp_path / "day.toml").schedule == (
        {"at": 0, "set": {"arrival_rate": 2, "nodes.servers": 3}},
        {"at": 30, "set": {"arrival_rate": 0}},
        {"at": 75, "set": {"arrival_rate": 1.5, "nodes.servers": 4}},
    )


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_schedule_is_saved_with_its_model(cases, tmp_path, suffix):
    fq.save(model := fq.load(cases / "slowdown.toml"), tmp_path / f"model.{suffix}")
    assert fq.load(tmp_path / f"model.{suffix}").schedule == model.schedule


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([(1, {"nodes.buffer": 3})], "schedule.0: nodes.buffer cannot change over time"),
        ([(1, {"arrival_rate": -1})], "schedule.0: arrival_rate must be"),
        ([(1, {"nodes.service_rates": 0})], "schedule.0: nodes.service_rates must be"),
        ([(2, {"arrival_rate": 1}), (2, {"arrival_rate": 2})], "schedule.1: at must be later"),
        ([("09:00", {"arrival_rate": 1})], "needs the field time_unit"),
    ],
)
def test_a_bad_entry_is_named(plain, entries, message):
    with pytest.raises(fq.InputError, match=message):
        plain.with_values({"schedule": [{"at": at, "set": values} for at, values in entries]})


@pytest.mark.parametrize("task", [fq.solve, fq.simulate, fq.stability, fq.sensitivities])
def test_the_other_functions_point_to_trace(cases, task):
    with pytest.raises(fq.InputError, match=r"schedule.*trace"):
        task(fq.load(cases / "spike.toml"))


def test_one_command_maps_the_chance_of_a_storm(cli, cases, tmp_path):
    options = "--task trace --duration 25 --paths 50 --vary schedule.0.set.arrival_rate=0,9"
    cli("sweep", cases / "spike.toml", *shlex.split(options), "--out", tmp_path / "storms")
    calm, stormy = fq.load_sweep(tmp_path / "storms")["recovered"]
    assert (calm > 0.9, stormy) == (True, 0)
