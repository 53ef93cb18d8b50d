import re

import pytest

import fastqn as fq
from tests.reference.builders import tandem


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"servers": [1, 2, 3]}, "servers has length 3; it needs 2"),
        ({"service": ["uniform"]}, "service has length 1"),
        ({"orbit.entry": [0, 1]}, "orbit.entry cannot be set"),
        ({"service_rates.2": 1}, "there is no entry 2"),
    ],
)
def test_bad_fields(values, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        tandem([3, 7]).with_values(values)
