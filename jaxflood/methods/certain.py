"""A table of fixed losses needs no bound and no draw: its years are ranked as they stand."""

import numpy as np

from jaxflood.methods.base import Found, Job, Method
from jaxflood.methods.replicates import Replicates, sample_brackets
from jaxflood.summary.layout import padded
from jaxflood.summary.summary import Summary


class Certain(Method):
    guarantee = "proved"
    joint = True

    @staticmethod
    def serves(summary: Summary) -> bool:
        fixed = (summary.cells["low"] == summary.cells["high"]).all()
        return summary.basis.as_given and fixed and not summary.factors

    def levels(self, job: Job) -> Found:
        losses = padded(job.summary, job.layout)
        years, tallies = job.view.years(losses.moments.mean[None], losses.year)
        found = Replicates.of(job, [(np.asarray(years), np.asarray(tallies))])
        brackets = sample_brackets(np.stack([found.values] * 2), job.options)
        ends = np.stack([found.tallies] * 3)
        columns, yearly = found.estimates(job) | brackets, found.pooled[0]
        return Found(columns, tallies=ends, yearly=yearly, squares=yearly**2)
