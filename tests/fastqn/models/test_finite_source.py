import re

import pytest

import fastqn as fq
from tests.reference.builders import unlike


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"service_rates": [1, 2]}, "service_rates has length 2; it needs 3"),
        ({"retrial_rates.1": 0}, "retrial_rates.1 must be a positive"),
        ({"counts": 1.5}, "counts.0 must be a whole number"),
        ({"servers": 0}, "servers must be a whole number"),
    ],
)
def test_bad_fields(values, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        unlike(3).with_values(values)
