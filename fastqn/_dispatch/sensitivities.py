"""`sensitivities`: a measure's derivatives with respect to every rate."""

from fastqn._engines import catalog
from fastqn._engines.decomposition.sensitivities import adjoint_sensitivities
from fastqn._models.model import Model, require_model
from fastqn._results.sensitivities import Sensitivities


def sensitivities(model: Model, measure: str = "sojourn_time") -> Sensitivities:
    """A system measure's derivatives with respect to the arrival, retrial and service rates.

    They are derivatives of the decomposition's answer, and come from one adjoint solve however many
    rates there are. `queues.ranking` says where added capacity helps most.
    """
    catalog.select(require_model(model), "sensitivities")
    return adjoint_sensitivities(model, measure)
