import numpy as np

from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.insured import Insured


def beta_rows(probability, value, subrisks, mean, spread, deductible=None, limit=None):
    """Beta rows, under a policy if either of its terms is given."""
    gross = BetaLosses(probability, value, subrisks, mean, spread)
    if deductible is None and limit is None:
        return gross
    deductible = 0.0 if deductible is None else deductible
    limit = np.inf if limit is None else limit
    return Insured(gross, Tiers([Rule(deductible, limit)]))
