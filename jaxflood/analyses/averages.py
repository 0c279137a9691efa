"""What a run says beside its levels: the average loss, the layers, and given losses."""

from typing import Any

import numpy as np

from jaxflood.financial.treaties import Recovery
from jaxflood.methods.base import Found, Job
from jaxflood.summary.summary import Summary

Row = dict[str, Any]

ERRORS = 3  # standard errors, by which a bracket from draws is widened
GROSS_SEGMENTS = (
    "Treaties cover the whole portfolio, so the segments and their diversification are before "
    "reinsurance."
)


def average_loss(summary: Summary, yearly: np.ndarray | None = None) -> Row:
    """The exact average, and its catalogue standard error, from each year's mean loss."""
    chances, years = summary.chances, summary.years
    means = summary.by_year["mean"].to_numpy() if yearly is None else yearly[: len(chances)]
    centre, empty = means @ chances, max(1 - chances.sum(), 0)
    variance = ((means - centre) * chances) @ ((means - centre) * chances)
    variance += (empty * centre) ** 2 / max(years - len(means), 1)
    error = float(np.sqrt(variance * years / (years - 1))) if years > 1 else None
    return bracket("aal", [summary.aal] * 3) | {"aal_exact": True, "aal_standard_error": error}


def reinsured(job: Job, found: Found, layers: list[Row]) -> tuple[Row, list[Row]]:
    """The average loss of the job's perspective, and each layer's figures."""
    assert found.tallies is not None
    exact, own = job.summary.aal, found.tallies[:, len(job.options.losses) :].T
    means, squares = np.split(own, 2)
    errors = np.sqrt((squares - means**2).clip(0) / max(job.options.replicates - 1, 1))
    net, ceded, *fields = (means + ERRORS * errors * [-1, 0, 1]).clip(0)
    recoveries = np.reshape(fields, (len(layers), len(Recovery._fields), 3))
    recoveries[:, 1:] = recoveries[:, 1:].clip(0, 1)
    # The known gross mean takes most of the sampling error out of each recovery.
    recoveries[:, 0, 1] *= exact / gross if (gross := net[1] + ceded[1]) else 0
    rows = layer_rows(layers, recoveries)
    if job.options.perspective not in ("net", "ceded"):
        return average_loss(job.summary), rows
    # The ceded loss is also the gross one less the net, whose bracket may be the narrower.
    paid = sum(row["recovery"] for row in rows)
    lower, upper = max(ceded[0], exact - net[2]), min(ceded[2], exact - net[0])
    ends = np.array([min(lower, paid), paid, max(upper, paid)]).clip(0, exact)
    average = average_loss(job.summary, found.yearly) | {"aal_exact": False}
    ends = ends if job.options.perspective == "ceded" else exact - ends[::-1]
    return average | bracket("aal", ends), rows


def layer_rows(layers: list[Row], recoveries: np.ndarray) -> list[Row]:
    """From the lower end, estimate and upper end of each field of each treaty's `Recovery`."""
    rows = []
    for layer, (paid, *chances) in zip(layers, recoveries, strict=True):
        row = layer | bracket("recovery", paid)
        limits = {"attach": True, "exhaust": layer["limit"], "use_up": layer["aggregate_limit"]}
        for (name, limit), chance in zip(limits.items(), chances, strict=True):
            row |= {k: x if limit else None for k, x in bracket(f"{name}_chance", chance).items()}
        rows.append(row)
    return rows


def return_periods(losses: tuple[float, ...], tallies: np.ndarray | None) -> list[Row]:
    """Of each given loss: 1 / the yearly chance of reaching it, or null if that is 0."""
    assert tallies is not None
    rows = []
    for loss, ends in zip(losses, tallies.T, strict=False):
        chance = bracket("chance", ends.clip(0, 1))
        estimate, longest, shortest = (1 / p if p > 1e-300 else None for p in chance.values())
        periods = {"return_period_lower": shortest, "return_period_upper": longest}
        rows.append({"loss": loss, "return_period": estimate} | periods | chance)
    return rows


def diversification(whole: list[Row], segments: list[list[Row]]) -> list[Row]:
    """At each period, how much less the whole's estimate is than the sum of its segments'."""
    rows = []
    for row, *parts in zip(whole, *segments, strict=True):
        rows.append({"return_period": row["return_period"]})
        for prefix in ["", "tvar_"][: 1 + ("tvar_estimate" in row)]:
            own, total, benefit = row[f"{prefix}estimate"], None, None
            if own is not None:
                total = sum(part[f"{prefix}estimate"] for part in parts)
                benefit = total - own
            found = {"whole": own, "sum": total, "benefit": benefit}
            found["share"] = benefit / total if total else None
            rows[-1] |= {prefix + name: value for name, value in found.items()}
    return rows


def bracket(name: str, ends: Any) -> Row:
    lower, estimate, upper = map(float, ends)
    lower, upper = min(lower, upper), max(lower, upper)  # rounding can cross them
    return {name: min(max(estimate, lower), upper), f"{name}_lower": lower, f"{name}_upper": upper}
