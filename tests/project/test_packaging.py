import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPT = (
    "import fastqn as fq, fastqn.kernels.arrays as k, fastqn.sweeps as s;"
    "print(fq.example('ring').arrival_rate, fq.__file__, k.__file__, s.__file__, sep='\\n')"
)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The package as a wheel installs it."""
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for name in ("fastqn", "kernels", "sweeps"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    subprocess.run([*pip, "--target", target, source], check=True, capture_output=True)
    return target


def run(installed, folder):
    # Without `site`, an editable install's import hook cannot stand in for a missing file.
    libraries = [path for path in sys.path if path.endswith("-packages")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(installed), *libraries])}
    command = [sys.executable, "-S", "-c", SCRIPT]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_wheel_holds_every_file_and_runs_outside_the_checkout(installed, tmp_path):
    rate, *files = run(installed, tmp_path)
    assert rate == "4.0"
    assert all(Path(file).is_relative_to(installed / "fastqn") for file in files)
    for name, home in (("fastqn", ""), ("kernels", "kernels"), ("sweeps", "sweeps")):
        for path in [*(ROOT / name).rglob("*.py"), *(ROOT / name).rglob("*.toml")]:
            assert (installed / "fastqn" / home / path.relative_to(ROOT / name)).exists(), path
    assert not (installed / "kernels").exists()


def test_the_checkouts_root_finds_its_subpackages_despite_an_install(installed):
    _, *files = run(installed, ROOT)
    assert [Path(file).resolve().parent.name for file in files] == ["fastqn", "kernels", "sweeps"]
    assert all(Path(file).resolve().is_relative_to(ROOT) for file in files)
