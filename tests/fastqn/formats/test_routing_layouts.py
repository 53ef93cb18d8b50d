"""Routing files as spreadsheets, NumPy, pandas and R write them."""

import io

import numpy as np
import pandas as pd
import pytest

import fastqn as fq
from tests.reference.routing import as_dense, named_network

NAMES = ["web", "app", "db"]
MATRIX = np.array([[0, 0.6, 0.25], [0, 0, 0.5], [0, 0, 0]])
ROUTES = "web,app,0.6\nweb,db,0.25\napp,db,0.5\n"


def read(tmp_path, text):
    (tmp_path / "routes.csv").write_text(text, "utf-8")
    return as_dense(named_network(NAMES, routing=tmp_path / "routes.csv")._flat.routing)


def saved_by_numpy(**options):
    np.savetxt(text := io.StringIO(), MATRIX, **options)
    return text.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "0,0.6,0.25\n0,0,0.5\n,,\n",
        saved_by_numpy(),
        saved_by_numpy(header="web app db"),
        '"","V1","V2","V3"\n"1",0,0.6,0.25\n"2",0,0,0.5\n"3",0,0,0\n',
        '"","web","app","db"\n"web",0,0.6,0.25\n"app",0,0,0.5\n"db",0,0,0\n',
        '"","from","to","p"\n"1","web","app",0.6\n"2","web","db",0.25\n"3","app","db",0.5\n',
        pd.DataFrame(MATRIX, [1, 2, 3], [1, 2, 3]).to_csv(),
        "source,target,weight\n" + ROUTES,
        "Origin,Destination,Share (%)\nweb,app,60\nweb,db,25\napp,db,50\n",
        "from,to,probability\n" + ROUTES + "web,exit,0.15\ndb,exit,1\n",
        "from,to,probability,remark\n" + ROUTES.replace("\n", ",as measured\n") + "Total,,1.35,\n",
        ",web,app,db,exit\nweb,0,0.6,0.25,0.15\napp,0,0,0.5,0.5\ndb,0,0,0,1\n",
        "0,0.6,0.25,0.15\n0,0,0.5,0.5\n0,0,0,1\n",
        "exit,db,app,web,from\n0.15,0.25,0.6,0,web\n0.5,0.5,0,0,app\n1,0,0,0,db\n",
        "web,app,db,node\n0,0,0,db\n0,0.6,0.25,web\n0,0,0.5,app\n",
        "web,app,db,from\n0,0,0,2\n0,0.6,0.25,0\n0,0,0.5,1\n",
        '"","app","db"\n"web",0.6,0.25\n"app",NA,0.5\n',
        "from,to,p\n0.0,1.0,0.6\n0.0e+00,2.0e+00,0.25\n1.0,2.0,0.5\n",
        "from,app,db\nweb,0.6,0.25\napp,,0.5\n",
        "Row Labels,app,db,Grand Total\nweb,0.6,0.25,0.85\napp,,0.5,0.5\n"
        "Grand Total,0.6,0.75,1.35\n",
        ",web,app,db,note\nweb,,0.6,0.25,busy\napp,,,0.5,\ndb,,,,the end\n\nChecked in March\n",
    ],
)
def test_layouts(tmp_path, text):
    np.testing.assert_allclose(read(tmp_path, text), MATRIX)


@pytest.mark.parametrize("third", ["0.32", "0.33", "0.34"])
def test_a_row_may_miss_one_by_the_rounding_of_its_digits(tmp_path, third):
    found = read(tmp_path, f"from,to,probability\nweb,app,{third}\nweb,db,0.33\nweb,exit,0.34\n")
    assert found[0].sum() == pytest.approx((float(third) + 0.33) / (float(third) + 0.67))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,0\n0,0,0.5\n", "could be a matrix or a list"),
        ("from,to,probability\n\nweb,app,0.6\nweb,exit,0.3\n", "line 4: .* 0.9 with the exit"),
        (",app,db,exit\nweb,0.6,0.25,0.25\n", "line 2: .* 1.1 with the exit"),
        (",app,db,Total\nweb,0.6,0.25,1\n", "line 2: the total is 1"),
        ("from,web,app,db\n", "holds no routes"),
        (",From,\n,web,app\napp,0.6,0\n", "line 1: says that the columns are sources"),
        ("from,to,count\nweb,app,10\n", "line 1: no column is headed probability"),
        (",app,dv\nweb,0.6,0.25\n", 'no node is named "dv"'),
        ("from,to,probability\nweb,app,0.501\nweb,db,0.509\n", "sum to 1.01"),
        ('<?xml version="1.0"?>\n<graphml></graphml>', "networkx"),
    ],
)
def test_what_is_refused(tmp_path, text, message):
    with pytest.raises(fq.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("options", [{}, {"fill_value": 0}, {"fill_value": 0, "sort": False}])
@pytest.mark.parametrize(
    "routes",
    [
        [(0, 1), (1, 2), (2, 0)],
        [(0, 1), (1, 2)],
        [(0, 1), (1, 2), (2, 3)],
        [(0, 0), (1, 1), (2, 0)],
        [(3, 2), (1, 0)],
    ],
)
def test_a_pivot_table_of_positions_is_read_by_its_labels(routes, options):
    rows = [(*route, 0.1 * (k + 1)) for k, route in enumerate(routes)]
    table = pd.DataFrame(rows, columns=["from", "to", "p"]).pivot_table(
        "p", "from", "to", **options
    )
    size = np.max(routes) + 1
    nodes, expected = [fq.Node(buffer=1, service_rates=[1], count=size)], np.zeros((size, size))
    expected[tuple(np.transpose(routes))] = [row[2] for row in rows]
    found = fq.Network(nodes=nodes, arrival_rate=1, routing=table)
    np.testing.assert_allclose(as_dense(found._flat.routing), expected)


def test_numbered_columns_out_of_order_leave_the_rows_in_order():
    frame = pd.DataFrame(MATRIX)[[2, 0, 1]]
    np.testing.assert_allclose(as_dense(named_network(routing=frame)._flat.routing), MATRIX)
