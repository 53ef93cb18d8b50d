"""A node's label, wherever it is written, is followed or refused but never dropped."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import fastqn as fq
from tests.reference.routing import NAMES, as_dense, named_network

MATRIX = np.array([[0, 0.6, 0.25], [0, 0, 0.5], [0.125, 0, 0]])
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)


def read(tmp_path, text, names=NAMES):
    (tmp_path / "routes.csv").write_text(text, "utf-8")
    return as_dense(named_network(names, routing=tmp_path / "routes.csv")._flat.routing)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.sort_index().sort_index(axis=1),
        pd.DataFrame(MATRIX).iloc[::-1, [1, 2, 0]],
        pd.DataFrame(MATRIX, columns=NAMES),
        pd.DataFrame(MATRIX),
        FRAME.rename_axis(index="from", columns="to").stack().rename("probability").reset_index(),
    ],
)
def test_a_frame_is_read_by_its_labels(frame):
    np.testing.assert_array_equal(as_dense(named_network(routing=frame)._flat.routing), MATRIX)


def test_a_series_is_read_by_its_labels():
    shares = pd.Series({"db": 0.1, "web": 0.7, "café": 0.2})
    traffic = named_network(entry=shares, orbit={"rate": 1, "entry": shares[::-1]})._flat.traffic
    np.testing.assert_allclose([traffic.entry, traffic.retrial_entry], [[0.7, 0.2, 0.1]] * 2)
    found = fq.trace(
        named_network(), 1, occupancy=pd.Series({"db": 3, "web": 1, "café": 0}), seed=1
    )
    assert found.paths.occupancy[0, 0].tolist() == [1, 0, 3]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"routing": FRAME.rename(index={"db": "dbs"})}, 'no node is named "dbs"'),
        ({"routing": FRAME.replace(0.5, np.nan)}, '"nan" is not a number'),
        ({"routing": FRAME.T.rename_axis("to")}, "transpose"),
        ({"entry": pd.Series([0.5, 0.5], ["db", "db"])}, "entry has a label twice"),
    ],
)
def test_wrong_labels_are_refused(fields, message):
    with pytest.raises(fq.InputError, match=message):
        named_network(**fields)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv().upper(),
        unicodedata.normalize("NFD", FRAME.to_csv()),
        FRAME.rename_axis("from\\to").to_csv(),
        "# " + FRAME.iloc[::-1, ::-1].to_csv(index=False),
        "# web, and the rest\n" + FRAME.to_csv(index=False, header=False),
    ],
)
def test_labels_as_people_and_numpy_write_them(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text), MATRIX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FRAME.T.rename_axis("to\\from").to_csv(), "rows are targets"),
        (",1,2\n1,0,0.5\n2,0.1,0\n", "could count from 0 or from 1"),
        ("from,to,probability\nweb,db,nan\n", 'line 2: "nan" is not a number$'),
    ],
)
def test_a_misleading_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(fq.InputError, match=message):
        read(tmp_path, text)


def test_case_is_forgiven_only_where_it_tells_no_nodes_apart(tmp_path):
    header, names = "from,to,probability\n", ["ab", "Ab"]
    assert read(tmp_path, f"{header}Ab,ab,0.5\n", names).tolist() == [[0, 0], [0.5, 0]]
    with pytest.raises(fq.InputError, match='no node is named "AB"'):
        read(tmp_path, f"{header}AB,ab,0.5\n", names)


def test_a_name_may_hold_its_scripts_spaces_and_joiners():
    names = ["東京\u3000本社", "क्\u200dष"]
    assert list(fq.solve(named_network(names)).nodes.name) == names


def test_a_list_of_routes_with_another_header_is_not_taken_for_a_matrix(tmp_path):
    (routes := tmp_path / "routes.csv").write_text("here,there,how often\n0,1,60\n")
    nodes = [fq.Node(buffer=2, service_rates=[1], count=3)]
    with pytest.raises(fq.InputError, match="a header must be from,to,probability"):
        fq.Network(nodes=nodes, arrival_rate=1, routing=str(routes))
