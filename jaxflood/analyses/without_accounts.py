"""What a summary, and a method that pays no accounts, can have of a model with accounts.

They see only rows. So they get the insured loss if every term folds into a row, and otherwise the
ground-up loss, which is labelled as such and warned of.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Bool

from jaxflood.errors import InputError
from jaxflood.financial.dependence import any_within, varies_within
from jaxflood.model.batch import Batch, Part
from jaxflood.model.model import Model
from jaxflood.summary.summary import Summary

S = TypeVar("S", bound=Model | Summary)

METHODS_OF_ROWS = ("analytic", "sir")


def for_summary(source: Model | Summary) -> Model | Summary:
    """The source with no accounts. Its basis says which loss its rows are."""
    if not isinstance(source, Model) or source.insurance is None:
        return source
    return _with_terms_in_rows(source) or _ground_up(
        source,
        "The summary is of the ground-up loss, as it cannot hold this book's policy and account "
        "terms. That can be many times the insured loss. For the insured or net loss, give the "
        "input itself to run.",
    )


def for_method(source: Model | Summary, method: str, perspective: str | None) -> Model | Summary:
    """The source as `method` can take it. One that keeps its accounts is refused by the method.

    The ground-up loss stands in only if the user asked for neither a perspective nor accounts.
    """
    if not isinstance(source, Model) or source.insurance is None:
        return source
    is_insured = perspective is None or str(perspective).casefold() == "insured"
    if str(method).casefold() not in METHODS_OF_ROWS or not is_insured:
        return source
    insured = _with_terms_in_rows(source)
    if insured is not None:
        return insured
    has_account_table = source.insurance.read_scoped_treaties is not None
    if perspective or has_account_table:
        return source
    return _ground_up(
        source,
        f"These are ground-up losses, as method {method} cannot follow the run's policy and "
        "account terms. The insured loss can be many times less. For that, leave the method out.",
    )


def folded_if_possible(source: S, method: str) -> S | Model:
    """A book whose terms all fold needs no tree, so it has an exact average and proved bounds.

    Treaties with a scope and segments of policies need the tree, and `standard` checks it.
    """
    if not isinstance(source, Model) or source.insurance is None:
        return source
    splits_risks = source.segments is not None and source.segments.of_strand is not None
    if source.insurance.book.treaties or splits_risks or str(method).casefold() == "standard":
        return source
    return _with_terms_in_rows(source) or source


def _with_terms_in_rows(model: Model) -> Model | None:
    """The model with rows that are the insured loss, unless some term does not fold."""
    from jaxflood.engines.accounts.folded import fold_rows  # other inputs need not wait for it

    assert model.insurance is not None
    source = model.insurance.source
    sources = model.insurance.count_sources(len(model.portfolio))
    folded, cut = fold_rows(model, None)
    left = cut.above
    if left.sites or left.policies.steps:
        return None
    layers = np.bincount(left.policies.origin, minlength=len(left.value))[cut.pool]  # by leaf
    if (layers > 1).any() or varies_within(source, layers, sources).any():
        return None
    if layers.all():
        return replace(folded, insurance=None)
    is_insured = any_within(source, layers == 1, sources)
    parts = [partial(_rows_of, part, is_insured) for part in folded.parts]
    return replace(folded, parts=parts, insurance=None)


def _rows_of(part: Part, is_kept: Bool[np.ndarray, " sources"]) -> Iterator[Batch]:
    for batch in part():
        rows = is_kept[batch.source]
        yield replace(batch.take(rows), keys=None if batch.keys is None else batch.keys[rows])


def _ground_up(model: Model, warning: str) -> Model:
    if model.ground_up is None:
        raise InputError("This model's account terms cannot be followed. Load it with --ground-up.")
    ground_up = model.ground_up()
    return replace(ground_up, warnings=(warning, *ground_up.warnings))
