"""How a point of a sweep ended. Importing this does not import Numba."""

STATUS_NAMES = ("ok", "congested", "metastable", "overloaded", "unconverged", "invalid", "missing")
# From OVERLOADED on, a point has no measures.
OK, CONGESTED, METASTABLE, OVERLOADED, UNCONVERGED, INVALID, MISSING = range(7)
