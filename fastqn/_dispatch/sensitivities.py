"""`sensitivities`: a measure's derivatives with respect to every rate."""

from fastqn._engines import catalog
from fastqn._engines.decomposition.sensitivities import decomposed_sensitivities
from fastqn._errors import InputError
from fastqn._models.model import Model, require_model
from fastqn._results.sensitivities import Sensitivities


def sensitivities(
    model: Model, measure: str = "sojourn_time", *, progress: bool = True
) -> Sensitivities:
    """A system measure's derivatives with respect to the arrival, retrial and service rates.

    They are derivatives of the decomposition's answer, and come from one adjoint solve however many
    rates there are, or from two solves for each rate if customers give up or abandon.
    `queues.ranking` says where added capacity helps most. `progress` has no effect, as they are
    quick to find.
    """
    if require_model(model)._is_empty:
        raise InputError("arrival_rate is 0, so no rate has any effect; give the model some load")
    catalog.select(model := model._simplified(), "sensitivities")
    return decomposed_sensitivities(model, measure)
