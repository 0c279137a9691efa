"""Rows of a hazard table of depths, as batches of losses.

The rows of one (year, event, risk) make one loss, and may lie anywhere. So a first pass notes the
last batch that holds each cell, and each risk. A row waits until one of its two has gone by.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.losses.depths import Curves, wet_law
from jaxflood.model.batch import Batch
from jaxflood.numerics import ragged
from jaxflood.readers.formats.label_index import Index, joined
from jaxflood.readers.formats.rows import SHOWN, Rows
from jaxflood.readers.formats.source import BATCH_ROWS, ROW
from jaxflood.readers.formats.table import Table
from jaxflood.readers.formats.unused_columns import refuse_frequencies
from jaxflood.readers.hazard.damage_rows import cells_of
from jaxflood.readers.hazard.risks import Risks

_ROUNDING = 1e-5  # by which the probabilities of one risk's depths may exceed 1
_ROWS = 1 << 14  # at a time, so that temporaries stay in cache


class Floods(NamedTuple):
    """Some rows of the hazard table."""

    cell: np.ndarray
    risk: np.ndarray
    depth: np.ndarray
    probability: np.ndarray
    file: np.ndarray
    row: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Floods":
        return Floods(*(field[rows] for field in self))


class Plan:
    """Where each cell and each risk is last seen, by the number of the batch in all the tables."""

    def __init__(self, tables: Sequence[Table], risks: Risks) -> None:
        self.last_of_risk = np.full(risks.count, -1, np.int32)
        self.first: list[int] = []
        """The number of each table's first batch."""
        seen = [pl.DataFrame(schema={"year": str, "event": str, "last": pl.Int32, "split": bool})]
        number, risks_split = 0, False
        for table in tables:
            self.first.append(number)
            keys = ("year", "event_id", *risks.key)
            for cells, risk in table.read(lambda r: (cells_of(r)[0], risks.find(r)), only=keys):
                before = self.last_of_risk[risk]
                risks_split |= bool(((before >= 0) & (before < self.first[-1])).any())
                self.last_of_risk[risk] = number
                seen.append(cells.with_columns(last=pl.lit(number, pl.Int32), split=False))
                number += 1
                if sum(map(len, seen)) > 2 * len(seen[0]):
                    seen = [self._merged(seen)]
        merged = self._merged(seen)
        self.cells, self.last_of_cell = merged.select("year", "event"), merged["last"].to_numpy()
        self.index = Index(joined(self.cells.get_columns()))
        self.apart = not (risks_split and merged["split"].any())
        """Whether the tables can be read one without another."""

    def _merged(self, seen: list[pl.DataFrame]) -> pl.DataFrame:
        table = pl.lit(pl.Series(self.first)).search_sorted(pl.col("last"), "right")
        return (
            pl.concat(seen)
            .with_columns(table=table)
            .group_by("year", "event", maintain_order=True)
            .agg(pl.col("last").max(), pl.col("split").any() | (pl.col("table").n_unique() > 1))
        )


@dataclass(frozen=True, eq=False)
class DepthTables:
    """Lengths are in metres, if any table states a unit."""

    tables: Sequence[Table]
    units: Sequence[float | None]
    """Of each table's depths, unless a column gives it."""
    years: int
    risks: Risks
    floors: np.ndarray
    curves: Curves
    plan: Plan

    def parts(self, rise: float) -> list[partial[Iterator[Batch]]]:
        """With every flood deeper by `rise`, in the tables' unit or else metres. Dry stays dry."""
        rise *= (self.units[0] or 1) if len(set(self.units)) == 1 else 1
        files = range(len(self.tables))
        groups = [[file] for file in files] if self.plan.apart else [list(files)]
        return [partial(self.batches, group, rise) for group in groups]

    def batches(self, files: list[int], rise: float) -> Iterator[Batch]:
        waiting: dict[int, list[Floods]] = defaultdict(list)
        plan = self.plan
        for file in files:
            pieces = self.tables[file].read(partial(self._floods, file))
            for number, floods in enumerate(pieces, plan.first[file]):
                due = np.minimum(plan.last_of_cell[floods.cell], plan.last_of_risk[floods.risk])
                if (due < number).any():
                    raise _changed(self.tables[file].name)
                if (due[1:] < due[:-1]).any():
                    order = np.argsort(due, kind="stable")
                    due, floods = due.take(order), floods.take(order)
                for start, stop in pairwise([*ragged.run_starts(due), len(due)]):
                    # A copy, so that rows which wait do not keep their whole batch alive.
                    rows = slice(start, stop) if due[start] == number else np.arange(start, stop)
                    waiting[due[start]].append(floods.take(rows))
                if ready := waiting.pop(number, None):
                    yield from self._mix(
                        Floods(*map(np.concatenate, zip(*ready, strict=True))), rise
                    )
        if waiting:
            raise _changed(self.tables[files[-1]].name)

    def _floods(self, file: int, rows: Rows) -> Floods:
        cells, cell = cells_of(rows)
        if ((known := self.plan.index.find(joined(cells.get_columns()))) < 0).any():
            raise _changed(self.tables[file].name)
        refuse_frequencies(rows, self.years)
        return Floods(
            known.take(cell),
            self.risks.find(rows),
            rows.numbers("depth") * rows.unit(self.units[file]),
            rows.numbers("probability") if "probability" in rows.found else np.ones(len(cell)),
            np.full(len(cell), file, np.int32),
            rows.frame[ROW].to_numpy(),
        )

    def _mix(self, floods: Floods, rise: float) -> Iterator[Batch]:
        """One Beta law for each part of each risk in each cell."""
        key = floods.cell * self.risks.count + floods.risk
        order = np.argsort(key, kind="stable")
        first = ragged.run_starts(key.take(order))
        counts = np.diff(first, append=len(key))
        if len(first) < len(key):
            self._check(floods, order, first, counts)
        heads = order.take(first)
        cell, risk = floods.cell.take(heads), floods.risk.take(heads)
        part, cover = risk, self.risks.cover
        if len(cover.risk) > self.risks.count:
            start, stop = (np.searchsorted(cover.risk, risk, side) for side in ("left", "right"))  # type: ignore[call-overload]
            part, each = ragged.ranges(start, stop - start), ragged.owners(stop - start)
            order = order[ragged.ranges(first[each], counts[each])]
            cell, risk, counts = cell[each], risk[each], counts[each]
            first = ragged.starts(counts)
        law = np.empty((3, len(part)))
        for some in ragged.slices(len(part), _ROWS):
            rows = order[first[some.start] :][: counts[some].sum()]
            depth, weight = floods.depth.take(rows), floods.probability.take(rows)
            law[:, some] = self._law(depth, weight, part[some], counts[some], rise)
        for some in ragged.slices(len(part), BATCH_ROWS):
            starts, losses = ragged.run_starts(cell[some]), cover.losses(part[some], *law[:, some])
            position = ragged.owners(np.diff(starts, append=len(part[some])))
            yield Batch(losses, self.plan.cells[cell[some][starts]], position, risk[some])

    def _law(
        self,
        depth: np.ndarray,
        weight: np.ndarray,
        part: np.ndarray,
        counts: np.ndarray,
        rise: float,
    ) -> tuple[np.ndarray, ...]:
        cover, single = self.risks.cover, len(part) == len(depth)
        total = np.asarray if single else partial(np.add.reduceat, indices=ragged.starts(counts))
        each = np.asarray if single else partial(np.repeat, repeats=counts)
        part = each(part)
        inside = depth + rise - self.floors.take(cover.risk.take(part))
        # Coverages are damaged in step, so their standard deviations add, as their means do.
        mean, sd = sum(
            share.take(part) * np.array(self.curves.at(curve.take(part), inside))
            for curve, share in zip(cover.curve, cover.weight, strict=True)
        )  # type: ignore[misc]
        return wet_law(np, weight * (depth > max(-rise, 0)), np.minimum(mean, 1), sd, total, each)

    def _check(
        self, floods: Floods, order: np.ndarray, first: np.ndarray, counts: np.ndarray
    ) -> None:
        found = self.tables[0].found
        total = np.add.reduceat(floods.probability.take(order), first)
        bad = np.flatnonzero(total > 1 + _ROUNDING if "event_id" in found else counts > 1)
        if not len(bad):
            return
        rows = floods.take(order[first[bad[0]] :][: counts[bad[0]]])
        names = [self.tables[file].name for file in rows.file[: 2 * SHOWN]]
        listed = ", ".join(
            f"row {row}" + f" of {name}" * (name != names[0])
            for row, name in zip(rows.row, names, strict=False)
        ) + ", ..." * (len(rows.row) > len(names))
        if "event_id" not in found:
            raise InputError(
                f"{names[0]}: one risk has several depths in one year ({listed}). Add a column "
                "event_id, to tell separate floods from the possible depths of one."
            )
        raise InputError(
            f"{names[0]}: the probabilities of one risk's depths in one event sum to "
            f"{total[bad[0]]:.6g}, which is above 1 ({listed}). "
            + "Without a column probability, each is 1. " * ("probability" not in found)
            + "Lower them, remove repeated rows, or give separate floods their own event_id."
        )


def _changed(name: str) -> InputError:
    return InputError(f"{name} has changed since it was loaded. Load it again.")
