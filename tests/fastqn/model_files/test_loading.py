import json
import re
import tomllib

import pytest

import fastqn as fq


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_toml_and_json_in_any_unicode_encoding(cases, tmp_path, encoding):
    text = (cases / "uneven.toml").read_text()
    for name, content in (("a.toml", text), ("a.json", json.dumps(tomllib.loads(text)))):
        (tmp_path / name).write_text(content, encoding, newline="\r\n")
        assert fq.load(tmp_path / name) == fq.load(cases / "uneven.toml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"arrival_rate = 1,5", "is not valid TOML"),
        (b'{"arrival_rate": 1, "arrival_rate": 2}', 'gives the field "arrival_rate" twice'),
        (b"\x89PNG\r\n\0", "is not text"),
        (b"PK\x03\x04", "is a spreadsheet"),
        (b"format = 99", "format 99 is newer"),
        (b'model = "netwrk"', 'model cannot be "netwrk"; did you mean "network"?'),
        (b"a = " + b"[" * 5000, "is nested too deeply"),
        (b"", 'the model needs the field "nodes"'),
        (None, "cannot be read"),
    ],
)
def test_bad_files_are_named(tmp_path, content, message):
    if content is not None:
        (tmp_path / "net.toml").write_bytes(content)
    with pytest.raises(fq.InputError, match=re.escape(f"net.toml: {message}")):
        fq.load(tmp_path / "net.toml")


def test_a_long_dotted_key_is_nested_too_deeply(tmp_path):
    (path := tmp_path / "deep.toml").write_text("a." * 200_000 + "a = 1")
    with pytest.raises(fq.InputError, match="nested too deeply"):
        fq.load(path)


def test_a_file_whose_only_exit_is_rounding_gets_a_warning(tmp_path, caplog):
    for share, warned in ((0.333, False), (0.3333, True)):
        nodes = "nodes = [{ buffer = 2, service_rates = [1], count = 3 }]"
        (path := tmp_path / "net.toml").write_text(
            f"arrival_rate = 1\n{nodes}\nrouting = {[[share] * 3] * 3}"
        )
        fq.load(path)
        assert ("no way out" in caplog.text) == warned


@pytest.mark.parametrize(("name", "page"), [("café", "cp1252"), ("узел", "cp1251")])
def test_a_windows_code_page_is_read_and_named(tmp_path, caplog, name, page):
    text = f'arrival_rate = 1\nnodes = [{{name = "{name}", buffer = 1, service_rates = [3]}}]\n'
    (tmp_path / "net.toml").write_text(text, page)
    found = fq.solve(fq.load(tmp_path / "net.toml"))
    assert found.loss_probability == pytest.approx(1 / 4)
    assert (found.nodes.name[0] == name, "Windows-1252" in caplog.text) == (page == "cp1252", True)


def test_deep_nesting_is_refused(tmp_path):
    (tmp_path / "net.toml").write_text(f"[sweep.axes{'.a' * 2000}]")
    with pytest.raises(fq.InputError, match="64 levels"):
        fq.load(tmp_path / "net.toml")
