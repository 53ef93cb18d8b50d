"""The steps of `false_position.py`, made callable from kernels."""

from numba.extending import overload

from fastqn.kernels.jit import CALLEE, step
from fastqn.kernels.linear_algebra.false_position import Bracket, narrowed, next_point, where

__all__ = ["Bracket", "narrowed", "next_point"]

step(next_point)
step(narrowed)
overload(where, jit_options=CALLEE)(
    lambda condition, chosen, otherwise: (
        lambda condition, chosen, otherwise: chosen if condition else otherwise
    )
)
