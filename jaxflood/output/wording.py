"""How a run is described to people: what its losses are, and what its ranges promise."""

from typing import NamedTuple

from jaxflood.engines.request import Request
from jaxflood.engines.solution import CONFIDENCE
from jaxflood.model.periods import PeriodModel
from jaxflood.model.source import UNDRAWN_YEARS
from jaxflood.options import BOTH
from jaxflood.output.record import Run
from jaxflood.output.text import percent
from jaxflood.summary.summary import Summary

# One that is sampled is never called guaranteed.
_INTERVAL_NAMES = {
    "proved": "Guaranteed",
    "sampled": "Conservative",
    "simulated": "Simulated",
    "none": "Indicative",
}
AS_GIVEN = "as given"  # a loss table does not say whose loss it holds
_IN_HEADINGS = {
    "gross": "gross (insured)",
    "ceded": "ceded to reinsurers",
    "net": "net of reinsurance",
}
PERSPECTIVE_MEANINGS = {
    "ground-up": "The damage, before deductibles and limits.",
    "gross": "What the insurer pays, before reinsurance.",
    "ceded": "What the reinsurers pay.",
    "net": "What the insurer keeps after reinsurance.",
    AS_GIVEN: "The losses as they stand in the table.",
}
ALL_TOGETHER = (
    "Under each map all risks are taken to flood together, which overstates a large area's rare "
    "losses, but not its average."
)
MAPS_AVERAGE = (
    "the area under the curve, with no loss before the first map and the last map's loss past it. "
    "Its range is that of the two staircases through the maps, and does not cover those two tails."
)


class Interval(NamedTuple):
    name: str
    meaning: str


def basis(run: Run) -> str:
    """Such as "1,000 years, AEP, ground-up"."""
    curve = run.arguments.get("curve", run.request.curve)
    curves = "AEP and OEP" if curve == BOTH else curve.upper()
    return f"{event_set(run)}, {curves}, {_losses(run)}"


def _losses(run: Run) -> str:
    name = perspective_name(run, run.request.perspective)
    words = _IN_HEADINGS.get(name, name)
    if run.request.is_reinsured and run.source.basis.terms_ignored:
        return f"{words}, from the ground-up loss"
    return words


def perspective_name(run: Run, perspective: str) -> str:
    """The market's word for it. "insured" is gross once a policy's terms or a treaty apply."""
    amounts = run.source.basis
    if perspective != "insured":
        return perspective
    if amounts.terms_ignored:
        return "ground-up"
    if amounts.has_terms or has_treaties(run.request):
        return "gross"
    return AS_GIVEN if amounts.as_given else "ground-up"


def before_treaties(run: Run) -> str:
    """The perspective of the loss that any treaties act on."""
    return "insured" if run.request.is_reinsured else run.request.perspective


def has_treaties(request: Request) -> bool:
    """An Oasis run's own treaties are in its book, and make no programme."""
    return request.is_reinsured or request.programme is not None


def event_set(run: Run) -> str:
    """Such as "1,000 years"."""
    if isinstance(run.source, PeriodModel):
        maps = len(run.source.periods)
        return "1 map" if maps == 1 else f"{maps} maps by return period"
    if not run.has_catalogue:
        return "Poisson rates"
    years = run.source.years
    unit = "year" if years == 1 else "years"
    if UNDRAWN_YEARS in run.source.basis.omitted:
        return f"{years:,} drawn {unit}"
    return f"{years:,} {unit}"


def method(run: Run) -> str:
    """Such as "Method analytic, bound sharp"."""
    return f"Method {method_settings(run)}"


def method_settings(run: Run) -> str:
    request = run.request
    words = [str(run.method)]
    if request.bound:
        words.append(f"bound {request.bound}")
    if run.draws:
        words.append(f"{request.replicates:,} replicates")
    if request.precision != "float64":
        words.append(request.precision)
    return ", ".join(words)


def interval(run: Run) -> Interval:
    if isinstance(run.source, Summary):
        return _catalogue_interval(run, run.source)
    if run.is_by_period:
        meaning = f"the losses under the maps on either side. It is no guarantee. {ALL_TOGETHER}"
        return Interval("Indicative", meaning)
    if run.drawn_years:
        often = f"about {percent(CONFIDENCE)} of the time"
        meaning = f"holds the figure {often}, from {run.drawn_years:,} drawn years."
        return Interval("Simulated", meaning)
    holds = "holds the figure, if events arrive independently at their rates"
    if run.source.basis.omitted:
        return Interval("Indicative", f"{holds}, and the total of each one's rows has a Beta law.")
    return Interval("Guaranteed", f"{holds}.")


def interval_title(run: Run) -> str:
    """Such as "Guaranteed 95%". With no catalogue a level is not random, so it has no chance."""
    name = interval(run).name
    return f"{name} {percent(run.request.level)}" if run.has_catalogue else name


def allows_for_sampling_error(run: Run) -> bool:
    """Plain Monte Carlo's interval does not, and nor does the paper's study with its own bounds."""
    if run.verb == "sensitivity":
        return run.request.bound == "sharp"
    return bool(run.request.bound)


def has_bounds(run: Run) -> bool:
    """Whether its ranges are bounds, which are rounded outwards."""
    return bool(run.request.bound) or not run.has_catalogue


def _catalogue_interval(run: Run, summary: Summary) -> Interval:
    omitted = [part for part in summary.basis.omitted if part != UNDRAWN_YEARS]
    if omitted:
        condition = f"but only for a model without {' or '.join(omitted)}, as run here"
    else:
        condition = "if losses are independent given the event"
        if summary.factors or run.is_correlated:
            condition = "with the model's correlation"
        if run.arguments.get("correlations"):
            condition += ", but in a rho row with that correlation"
    if run.draws and allows_for_sampling_error(run):
        condition += f", allowing for sampling error ({percent(CONFIDENCE)} confidence)"
    elif run.draws:
        condition += "; subject to sampling error"
    is_bounded = run.guarantee in ("proved", "sampled") or run.request.bound
    often = f"{'at least' if is_bounded else 'about'} {percent(run.request.level)} of the time"
    meaning = f"holds the level {often}, for this event set, {condition}."
    return Interval(_INTERVAL_NAMES[run.guarantee], meaning)
