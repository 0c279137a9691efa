"""Read the treaties of a run: on the whole portfolio, with a scope, or an Oasis run's own."""

from dataclasses import replace
from typing import Any

from jaxflood.errors import InputError
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.model.insurance import Insurance, ReinsuredBook
from jaxflood.model.model import Model
from jaxflood.options import REINSURED
from jaxflood.readers.oed.reinsurance import WITH_SCOPE, read_reinsurance
from jaxflood.summary.summary import Summary

Source = Model | Summary

_ON_OASIS_RUN = (
    "An Oasis run takes such treaties only from its own RI_n folders: give --perspective net, and "
    "no --reinsurance."
)


def has_own_treaties(source: Source) -> bool:
    insurance = _insurance(source)
    return insurance is not None and insurance.read_own_treaties is not None


def with_treaties(
    source: Source, *, reinsurance: Any, scope: Any, perspective: str
) -> tuple[Source, Reinsurance | None]:
    """The source, with any treaties that must go into its book; and the treaties' names."""
    source, treaties = _read(source, reinsurance, scope, perspective)
    if treaties:
        treaties.check(has_events=source.has_events, has_dates=source.event_set.dates is not None)
    return source, treaties


def _read(
    source: Source, reinsurance: Any, scope: Any, perspective: str
) -> tuple[Source, Reinsurance | None]:
    insurance = _insurance(source)
    if scope is not None:
        if reinsurance is None:
            raise InputError("--scope needs the treaties' table, with --reinsurance.")
        if insurance is None or insurance.read_scoped_treaties is None:
            raise InputError(
                "--scope needs the insured loss of an OED location file, with --accounts. For an "
                "Oasis run's own treaties, give --perspective net and no --reinsurance."
            )
        return _in_book(source, insurance.read_scoped_treaties(reinsurance, scope))
    if reinsurance is not None:
        return _without_scope(source, reinsurance)
    if perspective in REINSURED and insurance and insurance.read_own_treaties:
        return _in_book(source, insurance.read_own_treaties())
    return source, None


def _insurance(source: Source) -> Insurance | None:
    return source.insurance if isinstance(source, Model) else None


def _without_scope(source: Source, table: Any) -> tuple[Source, Reinsurance | None]:
    """Treaties go into the book only if they need it, since those on the whole are faster."""
    insurance = _insurance(source)
    try:
        return _on_whole_portfolio(source, table)
    except InputError as error:
        if insurance is None or WITH_SCOPE not in error._with_flags:
            raise
        if insurance.read_scoped_treaties is None:
            raise InputError(error._with_flags.replace(WITH_SCOPE, _ON_OASIS_RUN)) from None
    model, treaties = _in_book(source, insurance.read_scoped_treaties(table, None))
    assert treaties is not None
    warning = (
        f"{treaties.name} has no --scope, so each treaty is taken to cover what its own row "
        "selects, or else the whole book."
    )
    return model, treaties._replace(warnings=[*treaties.warnings, warning])


def _in_book(model: Source, reinsured: ReinsuredBook) -> tuple[Model, Reinsurance | None]:
    assert isinstance(model, Model)
    assert model.insurance is not None
    provenance = model.provenance.with_files(*reinsured.files).with_tables(*reinsured.tables)
    insurance = replace(model.insurance, book=reinsured.book)
    return replace(model, insurance=insurance, provenance=provenance), reinsured.reinsurance


def _perils_kept_apart(source: Source) -> tuple[str, ...]:
    if isinstance(source, Summary):
        return source.perils
    return source.perils.labels if source.perils else ()


def _on_whole_portfolio(source: Source, table: Any) -> tuple[Source, Reinsurance]:
    treaties, files, account = read_reinsurance(table, source, _perils_kept_apart(source))
    warnings = list(treaties.warnings)
    if has_own_treaties(source):
        warnings.append(f"{treaties.name} takes the place of the run's RI_n folders.")
    provenance = source.provenance.with_files(*files).with_tables(account)
    return replace(source, provenance=provenance), treaties._replace(warnings=warnings)
