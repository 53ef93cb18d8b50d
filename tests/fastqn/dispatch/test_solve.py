import pytest

import fastqn as fq
from tests.reference.builders import unlike


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "decompose"}, 'did you mean "decomposition"'),
        ({"algorithm": "bisection"}, "algorithm cannot be"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"max_iterations": 0}, "max_iterations must be"),
    ],
)
def test_bad_options_are_named(symmetric, options, message):
    with pytest.raises(fq.InputError, match=message):
        fq.solve(symmetric, **options)


def test_a_path_in_place_of_a_model_points_to_load():
    with pytest.raises(fq.InputError, match=r"fastqn\.load"):
        fq.solve("net.toml")


def test_an_option_of_another_method_is_refused():
    with pytest.raises(fq.InputError, match="algorithm is no option"):
        fq.solve(unlike(3), algorithm="newton")
