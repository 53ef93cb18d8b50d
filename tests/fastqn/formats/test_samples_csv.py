import pytest

import fastqn as fq

MODEL = "arrival_rate = 0.1\n[[nodes]]\nbuffer = 3\nservice = {{ dist = 'empirical', {} }}\n"


def load(tmp_path, text, fields):
    (tmp_path / "calls.csv").write_text(text, "utf-8-sig")
    (tmp_path / "model.toml").write_text(MODEL.format(fields))
    return fq.load(tmp_path / "model.toml")


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("1.5\n2.5\n8\n", "samples = 'calls.csv'"),
        (",0\n0,1.5\n1,2.5\n2,8\n", "samples = 'calls.csv'"),
        ("who,talk\nAnn,1.5\nAnn,2.5\nAnn Total,4\nMax,8\nMax Total,8\n", "samples = 'calls.csv'"),
        ("id,talk\n1,1.5\n2,2.5\n3,8\n,12\nMax,8\n", "samples = 'calls.csv', column = 'talk'"),
        ("seconds\n1.5\n2.5\n8\n", "samples = 'calls.csv'"),
        ("id,talk\n1,1.5\n2,2.5\n3,8\n", "samples = 'calls.csv', column = 'talk'"),
        ("id;talk\n1;1,5\n2;2,5\n3;8\n", "samples = { file = 'calls.csv', column = 'talk' }"),
        (
            "Calls in May\n\nid,talk\n1,1.5\n2,2.5\n3,8\nTotal,12\n",
            "samples = 'calls.csv', column = 'Talk'",
        ),
    ],
)
def test_samples_come_from_a_column(tmp_path, text, fields):
    model = load(tmp_path, text, fields)
    assert list(model.nodes[0].service.samples) == [1.5, 2.5, 8]
    assert model.nodes[0].service_rates == (0.25,)
    fq.save(model, tmp_path / "saved.toml")
    (tmp_path / "calls.csv").unlink()
    assert fq.load(tmp_path / "saved.toml") == model


@pytest.mark.parametrize(
    ("text", "fields", "message"),
    [
        ("id,talk\n1,1.5\n2,3\n", "samples = 'calls.csv'", "column"),
        ("id,talk\n1,1.5\n", "samples = 'calls.csv', column = 'tlak'", "talk"),
        ("id,talk\n1,1.5\n\n2,soon\n", "samples = 'calls.csv', column = 'talk'", "line 4"),
        ("id,talk\n4711,00:02:30\n4712,00:03:10\n", "samples = 'calls.csv'", "set column"),
        ("talk\n1.5\n-2\n", "samples = 'calls.csv'", "line 3"),
    ],
)
def test_bad_samples_are_located(tmp_path, text, fields, message):
    with pytest.raises(fq.InputError, match=f"calls.csv.*{message}"):
        load(tmp_path, text, fields)
