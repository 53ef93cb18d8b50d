"""The features that a model can have, each of which an engine either models or refuses."""

from enum import Enum

POLICY_GROUP, STRUCTURE_GROUP, TIMES_GROUP = "Blocked customers", "Structure", "Any distribution of"
FAILURE_GROUP, SHARING_GROUP = "Giving up", "Buffer sharing"
# A field in this group only asks for a measure, and changes nothing that the system does.
MEASURE_GROUP = "Measures"
_NOT_EXPONENTIAL = "is not exponential", "as this method assumes"


class Feature(Enum):
    """`group` and `label` place a feature in the manual's table of engines.

    A refusal reads: the path of the field, the `finding`, and the `objection`.
    """

    LOSSES = POLICY_GROUP, "lost", "is missing", "but this method needs an orbit"
    CLASSICAL_ORBIT = POLICY_GROUP, "classical orbit", 'is "classical"'
    CONSTANT_ORBIT = POLICY_GROUP, "constant-rate orbit", 'is "constant"'
    SEVERAL_SERVERS = STRUCTURE_GROUP, "pools of servers", "is more than 1"
    WAITING_ROOM = STRUCTURE_GROUP, "waiting room", "leaves room to wait"
    SHARED_BUFFER = STRUCTURE_GROUP, "shared buffers", "covers several queues"
    ROUTING = STRUCTURE_GROUP, "routing", "sends customers on"
    RETRIAL_ENTRY = STRUCTURE_GROUP, "retrial entry", "is set"
    SEVERAL_CLASSES = (
        STRUCTURE_GROUP,
        "classes",
        "has several entries",
        "but this method takes one class",
    )
    SCHEDULE = (
        STRUCTURE_GROUP,
        "schedules",
        "changes the model over time",
        "so it has no steady state",
    )
    GENERAL_ARRIVALS = TIMES_GROUP, "arrivals", *_NOT_EXPONENTIAL
    GENERAL_SERVICE = TIMES_GROUP, "services", *_NOT_EXPONENTIAL
    GENERAL_RETRIALS = TIMES_GROUP, "retrials", *_NOT_EXPONENTIAL
    GENERAL_PATIENCE = TIMES_GROUP, "patience", *_NOT_EXPONENTIAL
    PERSISTENCE = FAILURE_GROUP, "persistence", "lets customers give up"
    PERSISTENCE_LIST = FAILURE_GROUP, "persistence by failure", "is a list"
    RETRY_LIMIT = FAILURE_GROUP, "retry limits", "is set"
    BACKOFF = FAILURE_GROUP, "backoff", "changes the delays"
    RETRY_BUDGET = FAILURE_GROUP, "budgets", "is set"
    ABANDONMENT = FAILURE_GROUP, "abandonment", "is above 0"
    TIMEOUT = FAILURE_GROUP, "timeouts", "is set"
    CANCELLATION = FAILURE_GROUP, "cancellation", "is true"
    QUEUE_LIMITS = SHARING_GROUP, "limits", "is set"
    RESERVATIONS = SHARING_GROUP, "reservations", "is above 0"
    DYNAMIC_THRESHOLD = SHARING_GROUP, "dynamic thresholds", "is set"
    SERVICE_LEVEL = MEASURE_GROUP, "service level", "asks for a service level"

    # Every solve looks features up, and the hash that `Enum` defines is written in Python.
    __hash__ = object.__hash__

    def __init__(
        self,
        group: str,
        label: str,
        finding: str,
        objection: str = "which this method does not model",
    ) -> None:
        self.group, self.label, self.finding, self.objection = group, label, finding, objection


GIVING_UP_FEATURES, SHARING_FEATURES, TIME_FEATURES = (
    frozenset(feature for feature in Feature if feature.group == group)
    for group in (FAILURE_GROUP, SHARING_GROUP, TIMES_GROUP)
)
