"""Which years decide a return level, and whether the approximations hold in them."""

from typing import NamedTuple

import numpy as np

from jaxflood.core.moments import Moments
from jaxflood.levels.analytic import Columns
from jaxflood.options import Options
from jaxflood.summary.summary import Summary

POOR_SHARE = 0.2  # of the proposals


class Deciders(NamedTuple):
    matters: np.ndarray  # for each loss
    doubtful: np.ndarray  # for each return period


def deciders(m: Moments, columns: Columns) -> Deciders:
    return Deciders(m.variance > 0, columns["estimate"] < 0)


def effective_size(effective: np.ndarray, deciders: Deciders, summary: Summary, options: Options):
    return effective.min(), []
