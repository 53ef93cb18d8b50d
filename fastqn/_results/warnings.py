"""The warnings that other code must recognise."""

UNTRUSTED = "outside the method's range of trust"
ADVICE = "; check it with simulate"
METASTABLE = "metastable"
UNUSED = "not needed"


def untrusted(cause: str) -> str:
    return f"{UNTRUSTED}: {cause}{ADVICE}"
