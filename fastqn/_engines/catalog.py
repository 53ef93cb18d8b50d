"""What every engine models. Importing this imports none of them.

Each feature is listed by name, never as "all of them", so that every engine refuses a new feature
until it has been taught it. The manual's table of engines is generated from here.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from fastqn._engines.declaration import Condition, Engine, first_that_takes, refusal, scope
from fastqn._models.failures import orbit_is_bounded
from fastqn._models.features import TIME_FEATURES, Feature
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import Network, NetworkCase, as_network
from fastqn._models.phase_type import phase_type
from fastqn._models.phases import MOST_CHAIN_PHASES, phases_of
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.tandem import Tandem
from fastqn._models.usage import retrials_enter_all
from fastqn.kernels.arrays import CLASSICAL

MOST_EMBEDDED_PLACES = 1000

_NETWORKS, _QUEUE, _TANDEM = (Network, NetworkCase), (RetrialQueue,), (Tandem,)
_LOSSES, _CLASSICAL, _CONSTANT = Feature.LOSSES, Feature.CLASSICAL_ORBIT, Feature.CONSTANT_ORBIT
_POOLS, _WAITING, _CLASSES = Feature.SEVERAL_SERVERS, Feature.WAITING_ROOM, Feature.SEVERAL_CLASSES
_ARRIVALS, _SERVICE = Feature.GENERAL_ARRIVALS, Feature.GENERAL_SERVICE

_ORBITS = _CLASSICAL, _CONSTANT
_TIMES = _ARRIVALS, _SERVICE, Feature.GENERAL_RETRIALS
_STAGES = _POOLS, Feature.ROUTING
_SINGLE_QUEUES = *_STAGES, _WAITING, Feature.RETRIAL_ENTRY
_QUEUES = _WAITING, Feature.SHARED_BUFFER
_LOSS_LAYOUT = *_STAGES, *_QUEUES
_LAYOUT = *_LOSS_LAYOUT, Feature.RETRIAL_ENTRY

_ONE_CLASS = scope(_NETWORKS, _LOSSES, *_ORBITS, *_LAYOUT)
_ONE_CLASS_RETRYING = scope(_NETWORKS, *_ORBITS, *_LAYOUT)
_MARKOVIAN = scope(_NETWORKS, _LOSSES, *_ORBITS, *_LAYOUT, _CLASSES)
_GENERAL = scope(_NETWORKS, _LOSSES, *_ORBITS, *_LAYOUT, _CLASSES, *_TIMES)
_GENERAL_RETRYING = scope(_NETWORKS, *_ORBITS, *_LAYOUT, _CLASSES, *_TIMES)
_SOURCES = scope((FiniteSource,), _CLASSICAL, _POOLS)
_BARE_SERVER = scope(_QUEUE, _CONSTANT, _ARRIVALS, _SERVICE)
# Erlang's formula needs only the mean service time. Nobody queues in a classical orbit, so only its
# mean delay matters too.
_TANDEM_CLASSICAL = scope(_TANDEM, _CLASSICAL, *_STAGES, _SERVICE, Feature.GENERAL_RETRIALS)
_TANDEM_BY_MEANS = scope(_TANDEM, _LOSSES, *_ORBITS, *_STAGES, _SERVICE), _TANDEM_CLASSICAL
_TANDEM_RETRYING = scope(_TANDEM, *_ORBITS, *_STAGES, _SERVICE), _TANDEM_CLASSICAL
_ERLANG = scope(_NETWORKS, _LOSSES, _POOLS, _SERVICE)
_ERLANG_CLASSES = scope(_NETWORKS, _LOSSES, _POOLS, _SERVICE, _CLASSES)
_ONE_CLASS_IN_LANES = (
    scope(_NETWORKS, *_ORBITS, *_LAYOUT, _ARRIVALS, _SERVICE),
    # To know the age of a customer lost on its way, an engine must know which server had whom.
    scope(_NETWORKS, _LOSSES, *_QUEUES, Feature.ROUTING, _ARRIVALS, _SERVICE),
    scope(_NETWORKS, _LOSSES, *_QUEUES, _POOLS, _ARRIVALS, _SERVICE),
)

_IMPATIENCE = Feature.PERSISTENCE, Feature.ABANDONMENT
_STAGED = Feature.BACKOFF, Feature.RETRY_LIMIT, Feature.PERSISTENCE_LIST
_RETRY_RULES = *_IMPATIENCE, *_STAGED
_CLIENTS = Feature.RETRY_BUDGET, Feature.TIMEOUT, Feature.CANCELLATION, Feature.GENERAL_PATIENCE
_STATIC_SHARING = Feature.QUEUE_LIMITS, Feature.RESERVATIONS
_SHARING = *_STATIC_SHARING, Feature.DYNAMIC_THRESHOLD
_ANY_NETWORK = scope(_NETWORKS, *_GENERAL.features, *_RETRY_RULES, *_CLIENTS, *_SHARING)
_ANY_RETRYING = scope(_NETWORKS, *_ANY_NETWORK.features - {_LOSSES})
_IMPATIENT = scope(_NETWORKS, *_ONE_CLASS.features, *_IMPATIENCE)
_IMPATIENT_CLASSICAL = scope(_NETWORKS, *_IMPATIENT.features - {_CONSTANT})
_RULED = scope(_NETWORKS, *_MARKOVIAN.features, *_RETRY_RULES, *_STATIC_SHARING)
_DECOMPOSABLE = _RULED, _ERLANG_CLASSES, *_TANDEM_BY_MEANS
_SCHEDULED_LANES = scope(_NETWORKS, *_IMPATIENT.features, Feature.SCHEDULE)
_REMEMBERED = _ARRIVALS, _SERVICE, Feature.GENERAL_PATIENCE, *_RETRY_RULES
_ONE_CLASS_CHAIN = scope(_NETWORKS, *_ONE_CLASS.features, *_REMEMBERED, *_SHARING)
_CHAIN = scope(_NETWORKS, *_ONE_CLASS_CHAIN.features, _CLASSES)
_FAILING = Condition(
    "customers can give up, or a node has a sharing policy",
    lambda model: model._gives_up or model._has_policy,
)


def _without_phases(model: Model) -> str:
    """What keeps a model's times from a Markov chain, or nothing."""
    paths = (path for path, law in model._general_times().items() if not phases_of(law))
    fault = f"is not of phase type with at most {MOST_CHAIN_PHASES} phases, as this method needs"
    return next((f"{path} {fault}" for path in paths), "")


def _with_stages(model: Model) -> str:
    """What gives a model's orbit more than one dimension, or nothing."""
    present = model._features
    if (path := next((present[each] for each in _STAGED if each in present), None)) is None:
        return ""
    from fastqn.kernels.exact.layout import orbit_kinds

    alike = orbit_kinds(as_network(model)._flat) <= 1
    return "" if alike else f"{path} makes those in orbit differ, which this method does not model"


def _without_limit(model: Model) -> str:
    """Under an endless classical orbit all stages but the last pass at once, if there is a last."""
    retries = as_network(model)._flat.retries
    has_last = retries.policy == CLASSICAL and (
        retries.backoff[0] == 1 or retries.max_delay[0] < np.inf
    )
    return _without_phases(model) or ("" if has_last else _with_stages(model))


def _unless(fault: Callable[[Model], str], text: str, *about: Feature) -> Condition:
    return Condition(
        text, lambda model: not fault(model), fault, frozenset([*TIME_FEATURES, *about])
    )


_PHASED = _unless(_without_phases, "times are of phase type")


def _arrivals_are_nbu(queue: RetrialQueue) -> bool:
    from fastqn._engines.transforms import is_nbu

    return is_nbu(queue.interarrival)


TANDEM_FIXED_POINT = Engine("the tandem's fixed point", "solve", "decomposition", _TANDEM_BY_MEANS)
DECOMPOSITION = Engine("the decomposition", "solve", "decomposition", (_RULED, _ERLANG_CLASSES))
MEAN_VALUES = Engine("mean value analysis", "solve", "mean-value", _TANDEM_RETRYING)
REFINED = Engine(
    "the aggregated chain",
    "solve",
    "refined",
    (_ONE_CLASS_RETRYING,),
    needs="one class and an orbit, with exponential times",
)
TWO_QUEUES = Engine(
    "the closed form for two queues",
    "solve",
    "exact",
    (scope(_TANDEM, _CONSTANT, Feature.ROUTING),),
    Condition("there are two stages", lambda tandem: np.size(tandem.servers) == 2),
)
# With no waiting room and no orbit, Erlang's formula is all that is needed.
_ONE_SERVER = Condition(
    "there is one node, and service is not exponential",
    lambda model: (
        _SERVICE in model._features
        and (_WAITING in model._features or _LOSSES not in model._features)
        and as_network(model)._flat.nodes.buffer.size == 1
    ),
)
_ONE_SERVER_RETRYING = scope(_NETWORKS, *_ORBITS, _SERVICE)
ONE_SERVER = Engine(
    "the M/G/1 formulas",
    "solve",
    "exact",
    (scope(_NETWORKS, _LOSSES, _WAITING, _SERVICE), _ONE_SERVER_RETRYING),
    _ONE_SERVER,
)
ERLANG_CHAIN = Engine("the chain of Erlang's loss model", "solve", "exact", (_ERLANG_CLASSES,))
EXACT_CHAIN = Engine("the Markov chain", "solve", "exact", (_CHAIN,), _PHASED)
SOURCE_CHAIN = Engine("the chain of finite sources", "solve", "exact", (_SOURCES,))
AUTO = Engine("the automatic choice", "solve", "auto", (_ANY_NETWORK, _SOURCES))

SENSITIVITIES = Engine("the decomposition's derivatives", "sensitivities", None, _DECOMPOSABLE)

LANE_SIMULATION = Engine("lanes", "simulate", None, (_MARKOVIAN,))
UNIFORMISED_SIMULATION = Engine("uniformised", "simulate", None, (_MARKOVIAN,))
PHASE_SIMULATION = Engine(
    "phases",
    "simulate",
    None,
    _ONE_CLASS_IN_LANES,
    Condition(
        "times are Erlang or hyperexponential",
        lambda model: all(map(phase_type, as_network(model)._general_times().values())),
    ),
)
CLOCK_SIMULATION = Engine("clocks", "simulate", None, _ONE_CLASS_IN_LANES)
EVENT_SIMULATION = Engine("events", "simulate", None, (_GENERAL,))
IMPATIENT_LANES = Engine("lanes", "simulate", None, (_IMPATIENT_CLASSICAL,))
IMPATIENT_UNIFORMISED = Engine("uniformised", "simulate", None, (_IMPATIENT_CLASSICAL,))
ATTEMPT_SIMULATION = Engine("attempts", "simulate", None, (_ANY_NETWORK,))
SOURCE_SIMULATION = Engine("sources", "simulate", None, (_SOURCES,))
SPLITTING = Engine("splitting", "simulation of a rare blocking", None, (_ANY_NETWORK,))
# Its levels lead to blocking, and not to the other causes of a loss.
SPLITTING_OF_LOSSES = Engine(
    "splitting",
    "simulation of a rare loss",
    None,
    (scope(_NETWORKS, *_GENERAL.features, *_SHARING, Feature.PERSISTENCE),),
)
LANE_TRACE = Engine("lanes", "trace", "simulation", (_SCHEDULED_LANES,))
EVENT_TRACE = Engine(
    "attempts", "trace", "simulation", (scope(_NETWORKS, *_ANY_NETWORK.features, Feature.SCHEDULE),)
)
SOURCE_TRACE = Engine(
    "sources",
    "trace",
    "simulation",
    (scope((FiniteSource,), *_SOURCES.features, Feature.SCHEDULE),),
)
EXACT_TRACE = Engine(
    "uniformisation",
    "trace",
    "exact",
    (scope(_NETWORKS, *_SCHEDULED_LANES.features, *_REMEMBERED),),
    _unless(
        lambda model: _without_phases(model) or _with_stages(model),
        "times are of phase type, and all in orbit are alike",
        *_STAGED,
    ),
)

DECOMPOSED_LIMIT = Engine("decomposition", "stability", "decomposition", _DECOMPOSABLE)
BOUNDED = Engine(
    "the lack of an endless orbit",
    "stability",
    "exact",
    (scope(_NETWORKS, _LOSSES, *_LOSS_LAYOUT, _CLASSES, _ARRIVALS, _SERVICE), _SOURCES),
)
GIVING_UP = Engine(
    "the customers' giving up",
    "stability",
    "exact",
    (scope(_NETWORKS, *_ANY_NETWORK.features - {Feature.TIMEOUT, Feature.CANCELLATION}),),
    Condition(
        "every customer leaves in the end",
        lambda model: (
            (model._gives_up or model._has_policy)
            and orbit_is_bounded(as_network(model)._flat.retries)
        ),
    ),
)
SERVER_CAPACITY = Engine(
    "the servers' capacity",
    "stability",
    "exact",
    (scope(_QUEUE, _CLASSICAL, _POOLS, _WAITING, _ARRIVALS, _SERVICE),),
)
ERLANG_CRITERION = Engine(
    "Erlang's formula",
    "stability",
    "exact",
    (scope(_QUEUE, _CONSTANT, _POOLS, _WAITING), scope(_QUEUE, _CONSTANT, _POOLS, _SERVICE)),
)
ONE_SERVER_CRITERION = Engine(
    "the GI/M/1/0 criterion", "stability", "exact", (scope(_QUEUE, _CONSTANT, _ARRIVALS),)
)
EMBEDDED_CHAIN = Engine(
    "the chain embedded at arrivals",
    "stability",
    "exact",
    (scope(_QUEUE, _CONSTANT, _POOLS, _WAITING, _ARRIVALS),),
    Condition(
        f"there are at most {MOST_EMBEDDED_PLACES:,} places",
        lambda queue: queue.servers + queue.waiting_room <= MOST_EMBEDDED_PLACES,
    ),
)
ONE_SERVER_LIMIT = Engine(
    "the M/G/1 criterion", "stability", "exact", (_ONE_SERVER_RETRYING,), _ONE_SERVER
)
ORBIT_DRIFT = Engine(
    "the orbit's drift",
    "stability",
    "exact",
    (scope(_NETWORKS, *_ONE_CLASS_CHAIN.features - {_LOSSES}),),
    _unless(
        _without_limit,
        "times are of phase type, delays are bounded, and all in a constant-rate orbit are alike",
        *_STAGED,
    ),
)
NBU_CONDITION = Engine(
    "the NBU condition",
    "stability",
    "nbu",
    (_BARE_SERVER,),
    Condition("arrivals are new better than used", _arrivals_are_nbu),
    needs="a retrial queue with one server, no waiting room, a constant-rate exponential orbit, "
    "and interarrival times that are new better than used (NBU)",
)
SATURATED_SIMULATION = Engine(
    "simulation of an endless orbit", "stability", "simulation", (_ANY_RETRYING,)
)
GOODPUT_CURVE = Engine(
    "the simulated goodput", "stability", "simulation", (_ANY_NETWORK,), _FAILING
)

DECOMPOSITION_SWEEP = Engine("the compiled loop", "sweep", "decomposition", _DECOMPOSABLE)
ONE_SERVER_SWEEP = Engine(
    "the M/G/1 formulas, on arrays", "sweep", "exact", ONE_SERVER.scopes, _ONE_SERVER
)
SMALL_CHAIN_SWEEP = Engine(
    "the compiled loop for small chains",
    "sweep",
    "exact",
    (scope(_NETWORKS, *_ONE_CLASS.features, _ARRIVALS, _SERVICE, *_RETRY_RULES),),
    Condition(
        "times are of phase type, or only their means matter",
        lambda model: _PHASED.holds(model) or ERLANG_CHAIN.takes(model),
    ),
)
SOURCE_SWEEP = Engine("the compiled loop for finite sources", "sweep", "exact", (_SOURCES,))
LIMIT_SWEEP = Engine(
    "the compiled loop for networks",
    "sweep of stability",
    None,
    (scope(_NETWORKS, *_MARKOVIAN.features, *_STATIC_SHARING), _ERLANG_CLASSES, *_TANDEM_BY_MEANS),
)
CRITERION_SWEEP = Engine(
    "the criteria for one queue, on arrays",
    "sweep of stability",
    None,
    (*SERVER_CAPACITY.scopes, *ERLANG_CRITERION.scopes, *ONE_SERVER_CRITERION.scopes),
)

# The engines below are never chosen by a method's name. Other code consults them where they apply.
# With no routing and no orbit every node's input is Poisson, so the decomposition is exact.
PRODUCT_FORM = Engine(
    "the product form",
    "closed forms of auto",
    None,
    (
        scope(
            _NETWORKS, _LOSSES, _POOLS, *_QUEUES, _CLASSES, Feature.ABANDONMENT, *_STATIC_SHARING
        ),
        _ERLANG_CLASSES,
    ),
)
RENEWED_SERVER = Engine("the `renewed_...` measures", "stability", None, (_BARE_SERVER,))
# A queue that is always full carries the same with any distribution, but a shared buffer does not.
FULL_NODES = Engine(
    "the output of full nodes",
    "check before simulating",
    None,
    (
        scope(_NETWORKS, _CLASSICAL, *_LAYOUT),
        scope(_NETWORKS, _CLASSICAL, *_SINGLE_QUEUES, *_TIMES),
    ),
    Condition(
        "retrials enter every node in use",
        lambda model: retrials_enter_all(as_network(model)._flat),
    ),
)
# It reads only the mean times, so it can raise a warning but never gives a number.
STORM_ESTIMATE = Engine(
    "the estimate of metastability", "check after simulating", None, (_GENERAL_RETRYING,)
)
LEMMA_BLOCKING = Engine(
    "the closed form for single servers",
    "best_order, allocate_capacity",
    "decomposition",
    tuple(each._replace(features=each.features - {_POOLS}) for each in _TANDEM_RETRYING),
)
FIXED_BLOCKING = Engine(
    "the formulas for given `blocking`",
    "best_order, allocate_capacity",
    "mean-value",
    (scope(_TANDEM, *_ORBITS, *_STAGES, _SERVICE, Feature.GENERAL_RETRIALS),),
)

# In the order written above, which is the order of preference within a task.
ENGINES = tuple(value for value in globals().values() if isinstance(value, Engine))


@cache
def engines_of(task: str, method: str | None = None) -> tuple[Engine, ...]:
    return tuple(engine for engine in ENGINES if (engine.task, engine.method) == (task, method))


def methods_of(task: str, model: Model) -> list[str]:
    """The task's methods for this kind of model. The first is the default of `solve`."""
    known = (e.method for e in ENGINES if e.task == task and e.method and e.knows_kind(model))
    return list(dict.fromkeys(known))


def select(model: Model, task: str, method: str | None = None) -> Engine:
    """The first of the method's engines that takes the model, or else a refusal."""
    return require(model, *engines_of(task, method))


def require(model: Model, *engines: Engine) -> Engine:
    """The first of these engines that takes the model.

    Raises:
        InputError: None does. The message names the field at fault, and a method that would do.
    """
    if (found := first_that_takes(engines, model)) is None:
        raise refusal(engines, model, _advice(model, engines))
    return found


def _advice(model: Model, refusing: Sequence[Engine]) -> str:
    def first_method(task: str) -> str | None:
        refused = [engine.method for engine in refusing if engine.task == task]
        others = (method for method in methods_of(task, model) if method not in refused)
        return next((m for m in others if first_that_takes(engines_of(task, m), model)), None)

    if refusing[0].task == "trace":
        return 'use the method "simulation"'
    if Feature.SCHEDULE in model._features:
        return "use trace, or remove the schedule"
    if refusing[0] is SPLITTING_OF_LOSSES:
        return 'set rare to "nodes.blocking", or leave it out'
    if refusing[0] is SPLITTING:
        return "use solve"
    if not first_that_takes(engines_of("simulate"), model):
        return "remove it, since no method models it"
    if refusing[0].task == "stability":
        return f'use simulate for its measures, or the method "{first_method("stability")}"'
    method = first_method("solve") if refusing[0].task == "solve" else None
    return "use simulate" + (f', or the method "{method}"' if method else "")
