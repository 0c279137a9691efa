"""A run's financial files, as the insurance of its model."""

from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.insurance import Insurance, ReinsuredBook
from jaxflood.model.source import InputTable
from jaxflood.readers.oasis.formats import files
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings import scripts
from jaxflood.readers.oasis.tables.financial import read_contracts


def has_policy_terms(run: Path) -> bool:
    return files.find(run / "input", "fm_programme.bin", "fm_programme.csv") is not None


def read_insurance(run: Path, members: pl.DataFrame, log: ReadingLog) -> Insurance:
    """`members` has each item that has a value, with its `site` and its place there, `member`."""
    scripts.refuse_back_allocation(run)
    folder = run / "input"
    item_id = members["item_id"].to_numpy()
    value = members["tiv"].to_numpy()
    try:
        contracts = read_contracts(folder, item_id, value, reinsurance=False)
    except InputError as error:
        raise InputError(f"{error} For losses before any terms, add --ground-up.") from None
    log.files.extend(contracts.files)
    read_treaties = partial(_read_treaties, folder, item_id, value, known=contracts.files)
    return Insurance(
        book=contracts.book,
        risk=members["site"].to_numpy(),
        member=members["member"].to_numpy(),
        share=np.ones(len(members)),
        read_own_treaties=read_treaties if any(folder.glob("RI_[1-9]*")) else None,
    )


def _read_treaties(
    folder: Path, item_id: np.ndarray, value: np.ndarray, known: tuple[Path, ...]
) -> ReinsuredBook:
    contracts = read_contracts(folder, item_id, value)
    if not contracts.book.treaties:
        raise InputError(f"{folder / 'ri_layers.json'} lists no treaty. {files.REMAKE}")
    paths = tuple(path for path in contracts.files if path not in known)
    tables = tuple(InputTable(file=str(path), kind="treaties of an Oasis run") for path in paths)
    return ReinsuredBook(contracts.book, tables, paths)
