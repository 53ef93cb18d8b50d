"""How a node recovers after it has been full, taken as a birth-and-death process in its number.

With B(n) the blocking probability that the node would have with n places, one more customer who
arrives when n are present causes one more to be blocked with the probability B(N)/B(n). The mean of
that in the steady state is the marginal blocking. Just after a blocking it is 1.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import step

_LARGE = 1e100


class Recovery(NamedTuple):
    """`first` and `second` are that probability at exponential times after a blocking.

    `companions` is the mean number of customers blocked later because the node was full, beyond
    those that the steady state would block.
    """

    first: float
    second: float
    companions: float


@step
def recovery(ratios: Floats, rate: float, first: float, second: float) -> Recovery:
    """`first` and `second` are the rates of the two times. The blocking must exceed 1e-100.

    For a time of rate ν, let φ solve (Q − ν)φ = 0 upwards from the empty node. The number present
    at that time has the steady distribution reweighted by φ. Each sum over the numbers so far is
    kept relative to the steady probability of the latest.
    """
    inverse_blocking = squares = 1.0
    phi_1 = mass_1 = caused_1 = phi_2 = mass_2 = caused_2 = 1.0
    first, second = first / rate, second / rate
    for level in range(ratios.size):
        below = 1.0 / (rate * ratios[level])
        inverse_blocking = 1.0 + below * inverse_blocking
        squares = below * squares + inverse_blocking**2
        phi_1, phi_2 = phi_1 + first * mass_1, phi_2 + second * mass_2
        mass_1, mass_2 = phi_1 + below * mass_1, phi_2 + below * mass_2
        caused_1 = below * caused_1 + inverse_blocking * phi_1
        caused_2 = below * caused_2 + inverse_blocking * phi_2
        if mass_1 + mass_2 > _LARGE:
            phi_1, mass_1, caused_1 = phi_1 / mass_1, 1.0, caused_1 / mass_1
            phi_2, mass_2, caused_2 = phi_2 / mass_2, 1.0, caused_2 / mass_2
    blocking = 1.0 / inverse_blocking
    companions = max(squares * blocking**2 - 1.0, 0.0)
    return Recovery(blocking * caused_1 / mass_1, blocking * caused_2 / mass_2, companions)


@step
def still_full(ratios: Floats, rate: float, retrial_rate: float) -> float:
    """The share of a retrial's steady chance of admission that it loses by following a blocking.

    By the same φ, the odds that the node then has room are those of the lower numbers together.
    """
    room = steady_room = 0.0
    for level in range(ratios.size):
        below = 1.0 / (rate * ratios[level])
        room = below * (1.0 + room) / (1.0 + (1.0 + room) * retrial_rate / rate)
        steady_room = min(below * (1.0 + steady_room), _LARGE)
    return 1.0 - room / (1.0 + room) * (1.0 + 1.0 / steady_room)
