"""Price programmes of reinsurance side by side, on the same draws."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from jaxflood import options as defaults
from jaxflood.analyses.loading import loaded, summarise, table_name, with_years
from jaxflood.analyses.perspectives import perspective_of
from jaxflood.analyses.treaties import Source, with_treaties
from jaxflood.analyses.without_accounts import folded_if_possible
from jaxflood.engines.choose import engine_for
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Solution
from jaxflood.errors import InputError
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.model.model import Model
from jaxflood.model.source import Provenance
from jaxflood.numerics.settings import Threads, own_settings
from jaxflood.numerics.tracing import refuse_traced
from jaxflood.options import MAX_PROGRAMMES, NO_SCOPE, Precision
from jaxflood.output.pricing import Pricing
from jaxflood.output.pricing_rows import Structure
from jaxflood.output.record import Run
from jaxflood.output.text import progress_bar
from jaxflood.readers.base import is_path
from jaxflood.summary.summary import Summary


class _Offer(NamedTuple):
    """One programme, as it was read."""

    name: str
    source: Source
    """With a scope, the treaties are in its book."""
    treaties: Reinsurance
    is_scoped: bool


@own_settings()
def price(
    source: Model | Summary,
    reinsurance: Any,
    *,
    scope: Any = None,
    load: float | None = None,
    method: str = defaults.METHOD,
    bound: str | None = None,
    curve: str = defaults.CURVE,
    return_periods: Iterable[float] = defaults.RETURN_PERIODS,
    level: float = defaults.LEVEL,
    replicates: int = defaults.REPLICATES,
    seed: int = defaults.SEED,
    precision: Precision = defaults.PRECISION,
    client: Any = None,
) -> Pricing:
    """The cost and the net loss of each programme of treaties, on the same draws.

    The other keywords are those of `return_levels`.

    Args:
        source: A model or its summary.
        reinsurance: A list of OED ReinsInfo tables, as paths or frames, with one for each
            programme. A dictionary gives them names.
        scope: A list of OED ReinsScope tables, in the same order. None stands for a programme on
            the whole portfolio.
        load: A treaty with no ReinsPremium is given its expected recovery, plus so many of the
            recovery's standard deviations.
    """
    refuse_traced("price", source=source, return_periods=return_periods, level=level, load=load)
    source = loaded(source)
    request = Request(
        method=method,
        bound=bound or None,
        curve=curve,
        return_periods=return_periods,  # type: ignore[arg-type]
        level=level,
        tvar=True,
        replicates=replicates,
        seed=seed,
        precision=precision,
        perspective="net",
    )
    request.check_curve(source.event_set)
    _check_load(load)
    tables = _by_name(reinsurance)
    scopes = _scopes(scope, list(tables))
    if any(table is not None for table in scopes.values()):  # then all take the same drawn years
        source = with_years(source, "A treaty with a scope", request.seed)
    with Threads(2) as pool:
        read = partial(_read, source)
        offers = list(pool.map(read, tables, tables.values(), scopes.values()))

    scope_names = [table_name(table) or NO_SCOPE for table in scopes.values()]
    arguments = {
        "reinsurance": [table_name(table) for table in tables.values()],
        "scope": None if scope is None else scope_names,
        "load": load,
    }
    # A scope changes the book, so such a programme has an engine to itself.
    groups = [[offer] for offer in offers if offer.is_scoped]
    on_whole_portfolio = [offer for offer in offers if not offer.is_scoped]
    if on_whole_portfolio:
        groups.insert(0, on_whole_portfolio)
    structures = {
        structure.name: structure
        for group in groups
        for structure in _solve(group, request, arguments, client)
    }
    ordered = [structures[name] for name in tables]
    if load is not None:
        ordered = [_with_load(structure, load) for structure in ordered]
    return Pricing._of(ordered, load=load, provenance=_provenance(offers))


def _check_load(load: Any) -> None:
    if load is None:
        return
    if isinstance(load, bool) or not isinstance(load, Real) or not 0 <= float(load) < math.inf:
        raise InputError(f"--load is a number of standard deviations from 0 up, not {load!r}.")


def _as_list(tables: Any) -> list[Any]:
    return list(tables) if isinstance(tables, list | tuple) else [tables]


def _by_name(reinsurance: Any) -> dict[str, Any]:
    """A file is named without its folder and ending, unless another would have that name."""
    if isinstance(reinsurance, Mapping):
        names = [str(name) for name in reinsurance]
        tables = list(reinsurance.values())
    else:
        tables = _as_list(reinsurance)
        names = [
            Path(table).stem if is_path(table) else f"Programme {number}"
            for number, table in enumerate(tables, 1)
        ]
        names = [
            str(table) if names.count(name) > 1 else name
            for name, table in zip(names, tables, strict=True)
        ]
    if not tables or any(table is None for table in tables):
        raise InputError("price needs a table of treaties for each programme, with --reinsurance.")
    if len(tables) > MAX_PROGRAMMES:
        raise InputError(f"Give at most {MAX_PROGRAMMES} programmes, not {len(tables)}.")
    numbered = [
        f"{name} ({number})" if names.count(name) > 1 else name
        for number, name in enumerate(names, 1)
    ]
    return dict(zip(numbered, tables, strict=True))


def _scopes(scope: Any, names: list[str]) -> dict[str, Any]:
    if scope is None:
        return dict.fromkeys(names)
    if isinstance(scope, Mapping):
        scopes = {str(name): table for name, table in scope.items()}
        unknown = [name for name in scopes if name not in names]
        if unknown:
            raise InputError(f"scope names {unknown[0]!r}, which is not a programme: {names}.")
        return dict.fromkeys(names) | scopes
    tables = _as_list(scope)
    if len(tables) != len(names):
        raise InputError(
            f"The number of programmes is {len(names)}, and of scopes {len(tables)}. Give --scope "
            f"for each in turn, with {NO_SCOPE} for a programme on the whole portfolio."
        )
    return dict(zip(names, tables, strict=True))


def _read(source: Source, name: str, table: Any, scope: Any) -> _Offer:
    try:
        source, treaties = with_treaties(source, reinsurance=table, scope=scope, perspective="net")
        assert treaties is not None
    except InputError as error:
        if is_path(table):  # the message names the file
            raise
        raise InputError(f"{name}: {error._with_flags}") from None
    return _Offer(name, source, treaties, is_scoped=treaties.programme.book_stages is not None)


def _solve(
    offers: Sequence[_Offer], request: Request, arguments: dict[str, Any], client: Any
) -> list[Structure]:
    """One pass and one set of draws serve all the offers, and the gross loss."""
    source = folded_if_possible(offers[0].source, request.method)
    # A treaty on only some perils asks the most of an engine, so it chooses for all.
    deciding = max(offers, key=lambda offer: bool(offer.treaties.programme.perils))
    engine, request = engine_for(
        source,
        request.under(deciding.treaties),
        partial(summarise, client=client),
        partial(progress_bar, "Accounts"),
    )
    requests = engine.alike([request.under(offer.treaties) for offer in offers])
    # The treaties stay in the gross request, so that it is drawn as the others are.
    gross_request = replace(
        requests[0], perspective=perspective_of(source.basis, None, has_treaties=False)
    )
    with progress_bar("Programmes") as progress:
        gross, *solutions = engine.solve_together([gross_request, *requests], progress)

    arguments = arguments | request.arguments
    del arguments["tvar"]  # it is always given

    def structure(offer: _Offer, request: Request, net: Solution) -> Structure:
        run = Run.of(
            "price",
            engine,
            request,
            arguments,
            drawn_years=net.drawn_years,
            is_shuffled=net.is_shuffled,
        )
        return Structure(
            name=offer.name,
            treaties=offer.treaties,
            net=net,
            gross=gross,
            run=run,
            warnings=engine.warnings(request),
        )

    return list(map(structure, offers, requests, solutions))


def _with_load(structure: Structure, load: float) -> Structure:
    """premium = mean recovery + load * its standard deviation, where none was given."""
    labels = []
    for label, recovery, spread in zip(
        structure.treaties.labels, structure.net.recoveries, structure.net.spreads, strict=True
    ):
        if label.price.premium is None:
            premium = recovery.paid.estimate + load * spread.sd
            labels.append(label._replace(price=label.price._replace(premium=premium, load=load)))
        else:
            labels.append(label)
    return structure._replace(treaties=structure.treaties._replace(labels=labels))


def _provenance(offers: Sequence[_Offer]) -> Provenance:
    """That of the losses, with the tables of every programme."""
    provenances = [offer.source.provenance for offer in offers]
    tables = []
    for provenance in provenances:
        tables += [table for table in provenance.tables if table not in tables]
    files = dict.fromkeys(path for provenance in provenances for path in provenance.files)
    return replace(provenances[0], files=tuple(files), tables=tuple(tables))
