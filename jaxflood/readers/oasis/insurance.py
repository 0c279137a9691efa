"""A run's financial files, as the insurance of its model."""

from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.financial.book import Book
from jaxflood.financial.falling import Fall, find_falls
from jaxflood.model.insurance import Insurance, ReinsuredBook
from jaxflood.model.source import InputTable
from jaxflood.readers.oasis.formats import files
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings import scripts
from jaxflood.readers.oasis.tables.financial import read_contracts
from jaxflood.readers.oasis.treaties import describe_layers


def has_policy_terms(run: Path) -> bool:
    return files.find(run / "input", "fm_programme.bin", "fm_programme.csv") is not None


def read_insurance(run: Path, members: pl.DataFrame, log: ReadingLog) -> Insurance:
    """`members` has each item that has a value, with its `site` and its place there, `member`."""
    folder = run / "input"
    item_id = members["item_id"].to_numpy()
    value = members["tiv"].to_numpy()
    try:
        contracts = read_contracts(folder, item_id, value, reinsurance=False)
    except InputError as error:
        raise InputError(f"{error} For losses before any terms, add --ground-up.") from None
    log.files.extend(contracts.files)
    rule_1 = scripts.back_allocation_by_ground_up(run)
    _refuse_if_regrouped(rule_1, contracts.book, "add --ground-up")
    if rule_1:
        log.warnings.append(
            f"{rule_1}. That leaves the totals as they are, but a segment's or a risk's share of "
            "its policy follows rule 2 here."
        )
    read_treaties = partial(
        _read_treaties, folder, item_id, value, known=contracts.files, rule_1=rule_1
    )
    return Insurance(
        book=contracts.book,
        risk=members["site"].to_numpy(),
        member=members["member"].to_numpy(),
        share=np.ones(len(members)),
        read_own_treaties=read_treaties if any(folder.glob("RI_[1-9]*")) else None,
    )


def _refuse_if_regrouped(rule_1: str | None, book: Book, remedy: str) -> None:
    """Rule 1 shares a payment back by ground-up loss. Only a term on a part of it can tell."""
    if rule_1 and Fall.REGROUPED in find_falls(book).overall:
        raise InputError(
            f"{rule_1}, and a term applies to only a part of what an earlier one paid. There "
            f"jaxflood follows rule 2. Prepare the run with rule 2, or {remedy}."
        )


def _read_treaties(
    folder: Path,
    item_id: np.ndarray,
    value: np.ndarray,
    known: tuple[Path, ...],
    rule_1: str | None,
) -> ReinsuredBook:
    contracts = read_contracts(folder, item_id, value)
    if not contracts.book.treaties:
        raise InputError(f"{folder / 'ri_layers.json'} lists no treaty. {files.REMAKE}")
    _refuse_if_regrouped(rule_1, contracts.book, "ask for --perspective insured")
    paths = tuple(path for path in contracts.files if path not in known)
    tables = tuple(InputTable(file=str(path), kind="treaties of an Oasis run") for path in paths)
    reinsurance, name_files = describe_layers(folder, contracts.layers)
    return ReinsuredBook(contracts.book, tables, (*paths, *name_files), reinsurance)
