import numpy as np

from jaxflood.financial.layer import Layer
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.insured import Insured


def beta_rows(probability, value, subrisks, mean, spread, deductible=None, limit=None):
    """Beta rows, under a policy if either of its terms is given."""
    gross = BetaLosses(probability, value, subrisks, mean, spread)
    if deductible is None and limit is None:
        return gross
    deductible = np.zeros_like(value) if deductible is None else deductible
    return Insured(
        gross, Layer(deductible, np.full_like(value, np.inf) if limit is None else limit)
    )
