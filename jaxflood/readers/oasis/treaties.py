"""The layers of a run's `RI_n` folders as named treaties, so that each has a recovery to show.

The book pays them from the folders' own files. Nothing here changes a payment.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from math import isclose
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.financial.reinsurance import Reinsurance, TreatyLabel
from jaxflood.financial.rule import Rule
from jaxflood.financial.treaties import Programme, Treaty
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.oasis.formats import files, json_files
from jaxflood.readers.oasis.tables.financial import FolderLayer
from jaxflood.readers.oed.fields import Fields
from jaxflood.readers.oed.terms import labels, money, share, whole

_INFO = Layout(
    role="reinsurance",
    columns=(
        *labels("ReinsNumber", "ReinsLayerNumber", "ReinsName", "ReinsType", "RiskLevel"),
        whole("InuringPriority"),
        share("PlacedPercent"),
        money("OccAttachment"),
    ),
    required=("ReinsType", "InuringPriority"),
    chosen={},
)
_ROUNDING = 1e-6  # relative: a profile is in single precision
_NO_KIND = ""


class _Listing(NamedTuple):
    """What `ri_layers.json` says of a folder."""

    priority: int
    risk_level: str | None


def describe_layers(
    folder: Path, layers: Sequence[FolderLayer]
) -> tuple[Reinsurance, tuple[Path, ...]]:
    """The programme of the run whose `input` is `folder`, and the files that named it."""
    by_folder = [list(group) for _, group in groupby(layers, lambda layer: layer.folder)]
    listings = _listings(folder, len(by_folder))
    info_path = files.find(folder, "ri_info.csv", "ri_info.parquet", "reinsinfo.csv")
    warnings = []
    info = None
    try:
        info = _read_info(info_path) if info_path else None
    except InputError as error:
        warnings.append(f"{error} The treaties are named after their folders.")

    treaties = []
    treaty_labels: list[TreatyLabel] = []
    for listing, group in zip(listings, by_folder, strict=True):
        terms = [_treaty(layer, listing.priority) for layer in group]
        names = [TreatyLabel(layer.name, _NO_KIND, number=None, layer=None) for layer in group]
        if info is not None and listing.risk_level:
            rows = info.filter(InuringPriority=listing.priority, RiskLevel=listing.risk_level)
            names = _named(names, terms, rows, warnings)
        treaties += terms
        treaty_labels += map(_with_risk_terms, names, group)
    stages = tuple(stage for stage, group in enumerate(by_folder) for _ in group)
    reinsurance = Reinsurance(
        programme=replace(Programme.of(treaties), book_stages=stages),
        labels=treaty_labels,
        warnings=warnings,
        name="the run's RI_n folders",
    )
    return reinsurance, (info_path,) if info_path else ()


def _listings(folder: Path, count: int) -> list[_Listing]:
    """If the file does not give rising priorities, each folder has its own number as one."""
    numbers = range(1, count + 1)
    unlisted = [_Listing(number, None) for number in numbers]
    path = files.find(folder, "ri_layers.json")
    stated = json_files.read_object(path) if path else {}
    listings = []
    for number in numbers:
        entry = stated.get(str(number))
        if not isinstance(entry, dict) or not isinstance(entry.get("inuring_priority"), int):
            return unlisted
        listings.append(_Listing(entry["inuring_priority"], str(entry.get("risk_level") or "SEL")))
    priorities = [listing.priority for listing in listings]
    return listings if priorities == sorted(priorities) else unlisted


def _read_info(path: Path) -> pl.DataFrame:
    info = Fields(path, _INFO, decimal=None)
    texts = ("ReinsName", "ReinsNumber", "ReinsLayerNumber")
    amounts = ("InuringPriority", "PlacedPercent", "OccAttachment")
    columns = {name: info.text(name) for name in texts}
    columns |= {name: pl.Series(info.numbers(name)) for name in amounts}
    columns["ReinsType"] = info.code("ReinsType")
    columns["RiskLevel"] = info.code("RiskLevel").replace("", "SEL")
    return pl.DataFrame(columns)


def _named(
    unnamed: list[TreatyLabel], terms: list[Treaty], rows: pl.DataFrame, warnings: list[str]
) -> list[TreatyLabel]:
    """Oasis packs a folder's facultative treaties into its first layers. The rest follow."""
    facultative = rows.filter(ReinsType="FAC")
    others = rows.filter(pl.col("ReinsType") != "FAC")
    packed = len(unnamed) - len(others)
    counts_fit = packed >= 0 and (packed > 0) == (len(facultative) > 0)
    if not counts_fit or not all(map(_agrees, terms[packed:], others.iter_rows(named=True))):
        warnings.append(
            f"The run's ReinsInfo table does not match {', '.join(label.name for label in unnamed)}"
            ", so its names are not used there. The losses follow the folder."
        )
        return unnamed

    if len(facultative) == packed == 1:
        return [*_labels(facultative, unnamed[:packed]), *_labels(others, unnamed[packed:])]
    shared = [label._replace(kind="FAC") for label in unnamed[:packed]]
    if shared:
        warnings.append(
            f"Oasis packs {len(facultative):,} facultative treaties into "
            f"{', '.join(label.name for label in shared)}. A layer's recovery is their sum, and "
            "its row leaves out the terms and shares in which they differ."
        )
    return [*shared, *_labels(others, unnamed[packed:])]


def _agrees(treaty: Treaty, row: dict[str, float]) -> bool:
    """Oasis drops the attachment of some types of treaty."""
    attachment = float(treaty.occ_attachment)
    has_attachment = not attachment or isclose(attachment, row["OccAttachment"], rel_tol=_ROUNDING)
    return has_attachment and isclose(treaty.placed, row["PlacedPercent"], rel_tol=_ROUNDING)


def _labels(rows: pl.DataFrame, unnamed: list[TreatyLabel]) -> list[TreatyLabel]:
    return [
        TreatyLabel(
            name=row["ReinsName"] or label.name,
            kind=row["ReinsType"],
            number=row["ReinsNumber"] or None,
            layer=row["ReinsLayerNumber"] or None,
        )
        for row, label in zip(rows.iter_rows(named=True), unnamed, strict=True)
    ]


def _treaty(layer: FolderLayer, priority: int) -> Treaty:
    """It has no aggregate terms, since Oasis applies none."""
    top = _common(layer.top)
    risk = _common(layer.risks)
    treaty = Treaty(
        occ_attachment=top.deductible,
        occ_limit=top.limit,
        ceded=min(top.covered * risk.covered, 1.0),
        placed=min(top.share, 1.0),
        priority=priority,
    )
    if treaty.has_occurrence_terms:
        return treaty
    return replace(treaty, placed=min(top.share * risk.share, 1.0))


def _with_risk_terms(label: TreatyLabel, layer: FolderLayer) -> TreatyLabel:
    risk = _common(layer.risks)
    return label._replace(risk_attachment=float(risk.deductible), risk_limit=float(risk.limit))


def _common(nodes: Rule) -> Rule:
    """The terms on which all the nodes agree, with the digits that a profile holds."""

    def agreed(amounts: np.ndarray, otherwise: float) -> float:
        distinct = np.unique(amounts)
        return float(str(np.float32(distinct[0]))) if len(distinct) == 1 else otherwise

    return Rule(
        deductible=agreed(np.asarray(nodes.deductible), 0.0),
        limit=agreed(np.asarray(nodes.limit), np.inf),
        covered=agreed(np.asarray(nodes.covered), 1.0),
        share=agreed(np.asarray(nodes.share), 1.0),
    )
