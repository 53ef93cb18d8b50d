"""Every Python block and every `fastqn` command in the manual runs."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(code, names)
        elif saved_as := re.match(r"# (\S+\.(toml|csv))\n", code):
            Path(saved_as[1]).write_text(code[saved_as.end() :])
        elif language == "sh":
            for line in re.findall(r"^fastqn (.*)", code.replace("\\\n", " "), re.MULTILINE):
                command, _, target = line.partition(" > ")
                done = cli(*shlex.split(command, comments=True))
                assert done.status == 0, (line, done.err)
                if target:
                    Path(target.split()[0]).write_text(done.out)
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
