"""The features that a model can have, each of which an engine either models or refuses."""

from enum import Enum

BLOCKING, STRUCTURE, TIMES = "Blocked customers", "Structure", "Any distribution of"
_NOT_EXPONENTIAL = "is not exponential", "as this method assumes"


class Feature(Enum):
    """`group` and `label` place a feature in the manual's table of engines.

    A refusal reads: the path of the field, the `finding`, and the `objection`.
    """

    LOSSES = BLOCKING, "lost", "is missing", "but this method needs an orbit"
    CLASSICAL_ORBIT = BLOCKING, "classical orbit", 'is "classical"'
    CONSTANT_ORBIT = BLOCKING, "constant-rate orbit", 'is "constant"'
    SEVERAL_SERVERS = STRUCTURE, "pools of servers", "is more than 1"
    WAITING_ROOM = STRUCTURE, "waiting room", "leaves room to wait"
    SHARED_BUFFER = STRUCTURE, "shared buffers", "covers several queues"
    ROUTING = STRUCTURE, "routing", "sends customers on"
    RETRIAL_ENTRY = STRUCTURE, "retrial entry", "is set"
    SEVERAL_CLASSES = STRUCTURE, "classes", "has several entries", "but this method takes one class"
    GENERAL_ARRIVALS = TIMES, "arrivals", *_NOT_EXPONENTIAL
    GENERAL_SERVICE = TIMES, "services", *_NOT_EXPONENTIAL
    GENERAL_RETRIALS = TIMES, "retrials", *_NOT_EXPONENTIAL

    def __init__(
        self,
        group: str,
        label: str,
        finding: str,
        objection: str = "which this method does not model",
    ) -> None:
        self.group, self.label, self.finding, self.objection = group, label, finding, objection
