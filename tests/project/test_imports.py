"""A command loads only what it needs."""

from tests.reference.processes import python


def test_solving_loads_no_simulator_and_no_heavy_library():
    script = "import fastqn as fq, sys; fq.solve(fq.example('ring')); print(*sys.modules)"
    loaded = set(python(script).stdout.split())
    assert "fastqn.kernels.decomposition.fixed_point" in loaded
    assert not loaded & {
        "fastqn.kernels.simulation.lanes",
        "joblib",
        "pandas",
        "scipy.sparse",
        "scipy.stats",
    }


def test_reading_a_model_does_not_import_numba():
    script = "import fastqn._cli.app, sys; fastqn.example('ring'); print('numba' in sys.modules)"
    assert python(script).stdout == "False\n"
