"""Choose the engine for an input, and refuse what it cannot do before any row is read."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from jaxflood.engines import METHODS
from jaxflood.engines.base import Engine, Watch, ignore_progress
from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.fixed import FixedLosses
from jaxflood.engines.maps import DrawnMaps, Maps
from jaxflood.engines.poisson.engine import Poisson
from jaxflood.engines.problem import must_be_drawn, unsupported_in_closed_form
from jaxflood.engines.rated_hazard import PoissonHazard
from jaxflood.engines.request import Request
from jaxflood.errors import InputError
from jaxflood.laws import BOUNDS
from jaxflood.losses.given import claims_needed
from jaxflood.model.model import Model
from jaxflood.model.periods import PeriodModel
from jaxflood.model.rated_hazard import RatedHazard
from jaxflood.model.rates import RatedModel
from jaxflood.model.source import rows_needed
from jaxflood.options import AUTO, MAX_DRAWS, MAX_KEPT, choice
from jaxflood.summary.summary import Summary

if TYPE_CHECKING:
    from jaxflood.engines.accounts.engine import Accounts

EXACT_METHODS = (AUTO, "analytic")  # under these, an input with an exact law is given it


def engine_for(
    source: Model | Summary,
    request: Request,
    summarise: Callable[[Model], Summary],
    watch: Watch = lambda: nullcontext(ignore_progress),
) -> tuple[Engine, Request]:
    """The engine, and the request as it would repeat the run.

    The method and the bound are filled in, unless the input has an exact law and so needs neither.
    This is the one place that asks what kind of input a run has. Only a model with accounts is
    drawn here, and so has any progress to `watch`. Rates under accounts or a correlation first
    have their years drawn.
    """
    asked = choice("method", request.method, [AUTO, *METHODS])
    if isinstance(source, PeriodModel):
        return _maps_engine(source, replace(request, method=asked), summarise, watch)
    if isinstance(source, RatedModel) and source.needing_years:
        source = source.catalogue(request.seed, source.needing_years)
    if isinstance(source, Model) and source.insurance:
        return _accounts_engine(source, request, summarise, watch)
    if isinstance(source, RatedModel) and request.programme and request.programme.perils:
        source = source.catalogue(request.seed, "A treaty on only some of the perils")
    if isinstance(source, RatedModel):
        if asked in EXACT_METHODS:
            poisson = PoissonHazard if isinstance(source, RatedHazard) else Poisson
            return poisson.of(source, request), replace(request, method=asked)
        source = source.catalogue(request.seed, f"The {asked} method")

    method, request = choose_method(source, request)
    if isinstance(source, Model):
        if method.needs_rows and not source.can_draw:
            raise claims_needed(f"The {request.method} method")
        method.compile_ahead(request)
        # An engine reads the rows only to draw their claims.
        model = source if source.can_draw else None
        summary = summarise(source)
    elif method.needs_rows:
        raise rows_needed(f"The {request.method} method")
    else:
        model, summary = None, source

    summary = summary_for_method(summary, method, request)
    if asked in EXACT_METHODS and FixedLosses.serves(summary):
        return FixedLosses(summary, model), replace(request, method=asked)
    return method(summary, model), request


def _maps_engine(
    model: PeriodModel, request: Request, summarise: Callable[[Model], Summary], watch: Watch
) -> tuple[Engine, Request]:
    maps, request = Maps.of(model, request)
    if model.insurance is None:
        return maps, request
    if request.method != AUTO:
        raise InputError(
            f"Method {request.method} cannot follow account terms. Leave the method out."
        )
    drawn, _ = _accounts_engine(model.as_events(), request, summarise, watch)
    return DrawnMaps(model, drawn=drawn), request


def _accounts_engine(
    model: Model, request: Request, summarise: Callable[[Model], Summary], watch: Watch
) -> tuple["Accounts", Request]:
    from jaxflood.engines.accounts import engine  # other inputs need not wait for it

    _, request = choose_method(model, request)
    if request.method not in engine.METHODS:
        raise InputError(f"Method {request.method} cannot follow account terms. Use direct.")
    return engine.METHODS[request.method].of(model, request, summarise, watch), request


def choose_method(
    source: Model | Summary, request: Request, methods: Mapping[str, str] = METHODS
) -> tuple[type[CatalogueEngine], Request]:
    """The class that the request names, and the request with its method and bound filled in."""
    name = choice("method", request.method, [AUTO, *methods])
    if name == AUTO:
        name = "direct" if must_be_drawn(source, request) else "analytic"
    method: type[CatalogueEngine] = resolve_name(methods[name])

    obstacles = unsupported_in_closed_form(source, request)
    if obstacles and not method.follows_dependence:
        raise InputError(
            f"Method {name} cannot follow {' or '.join(obstacles)}. "
            "Use --method direct, or leave the method out."
        )
    bounds = method.bound_names or tuple(BOUNDS)
    bound = choice(f"With method {name}, bound", request.bound or bounds[0], bounds)
    if method.guarantee != "proved":
        _check_size(request, source.years)
    return method, replace(request, method=name, bound=bound if method.bound_names else None)


def summary_for_method(
    summary: Summary, method: type[CatalogueEngine], request: Request
) -> Summary:
    """The summary, less what the method leaves out."""
    if method.follows_dependence or not summary.event_set.recurring:
        return summary
    return summary.drawn_afresh(
        f"Method {request.method} draws an event afresh at each occurrence, where Oasis repeats "
        "the same sampled loss. Mean losses are the same. Method direct repeats it."
    )


def _check_size(request: Request, years: int) -> None:
    if request.replicates * len(request.return_periods) > MAX_KEPT:
        raise InputError(
            f"Replicates times return periods is past the limit of {MAX_KEPT:,}. Ask for fewer."
        )
    if years * request.replicates > MAX_DRAWS:
        raise InputError(
            f"{years:,} years times {request.replicates:,} replicates is past the limit of "
            f"{MAX_DRAWS:,}. Use fewer replicates."
        )
