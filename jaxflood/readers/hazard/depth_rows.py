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

from jaxflood.errors import InputError
from jaxflood.losses.depths import Curves, spread_of
from jaxflood.model.batch import Batch, Part
from jaxflood.numerics import ragged
from jaxflood.readers.formats.rows import EXAMPLES_SHOWN, Rows
from jaxflood.readers.formats.source import BATCH_ROWS, ROW
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.cells import cells_of
from jaxflood.readers.hazard.depth_plan import Plan
from jaxflood.readers.hazard.frequencies import refuse_rates_beside_years
from jaxflood.readers.hazard.risks import Risks

_ROUNDING = 1e-5  # by which the probabilities of one risk's depths may exceed 1
_HAIR = 1e-9  # metres: water as high as a defence passes it, however either was rounded
_LOSSES_AT_A_TIME = 1 << 14  # so that temporaries stay in cache


class Floods(NamedTuple):
    """Some rows of the hazard table."""

    cell: np.ndarray
    risk: np.ndarray
    depth: np.ndarray
    probability: np.ndarray
    file: np.ndarray
    row: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Floods":
        return Floods._make(field[rows] for field in self)

    @staticmethod
    def concatenate(pieces: Sequence["Floods"]) -> "Floods":
        return Floods._make(map(np.concatenate, zip(*pieces, strict=True)))


class _Groups(NamedTuple):
    """The rows of some `Floods`, in one group for each loss. All but `order` are by loss."""

    order: np.ndarray
    """The positions of the rows, group after group."""
    starts: np.ndarray
    """Where the group starts in `order`."""
    counts: np.ndarray
    cell: np.ndarray
    risk: np.ndarray
    part: np.ndarray
    """The part of the cover, which is the risk itself unless its coverages are kept apart."""

    def span(self, losses: slice) -> slice:
        """Where the groups of some losses lie in `order`."""
        start = self.starts[losses.start]
        return slice(start, start + self.counts[losses].sum())

    def rows(self, losses: slice) -> np.ndarray:
        return self.order[self.span(losses)]


@dataclass(frozen=True, eq=False, kw_only=True)
class DepthTables:
    """The tables of depths, and what turns them into losses.

    Lengths are in metres, if any table states a unit.
    """

    tables: Sequence[Table]
    units: Sequence[float | None]
    """The unit of each table's depths, unless a column gives it."""
    years: int | None
    risks: Risks
    floors: np.ndarray
    ground: np.ndarray | None
    """Each risk's elevation, if the tables give water levels."""
    defences: np.ndarray
    """Water that is less deep than this does a risk no damage."""
    curves: Curves
    plan: Plan

    def parts(self, rise: float) -> list[Part]:
        """The model's parts, with every flood deeper by `rise`. What is dry stays dry.

        `rise` is in the tables' unit if they share one, and otherwise in metres.
        """
        if len(set(self.units)) == 1:
            rise *= self.units[0] or 1
        files = list(range(len(self.tables)))
        if self.plan.tables_are_separable:
            return [partial(self.batches, [file], rise) for file in files]
        return [partial(self.batches, files, rise)]

    def batches(self, files: list[int], rise: float) -> Iterator[Batch]:
        waiting: dict[int, list[Floods]] = defaultdict(list)  # by the batch that completes them
        for file in files:
            pieces = self.tables[file].read(partial(self._floods, file))
            for number, floods in enumerate(pieces, self.plan.first_batch[file]):
                for due, due_floods in self._by_due_batch(floods, number, file):
                    waiting[due].append(due_floods)
                if number in waiting:
                    yield from self._losses(Floods.concatenate(waiting.pop(number)), rise)
        if waiting:
            raise _changed(self.tables[files[-1]])

    def _floods(self, file: int, rows: Rows) -> Floods:
        cells, cell = cells_of(rows)
        planned = self.plan.positions(cells)
        if (planned < 0).any():
            raise _changed(self.tables[file])
        refuse_rates_beside_years(rows, self.years)
        risk = self.risks.find(rows)
        ground = 0 if self.ground is None else self.ground.take(risk)
        if np.isnan(ground).any():
            remedy = "Give each such risk its ground_elevation."
            rows.refuse("water_level", np.isnan(ground), "has no ground under it", remedy)
        has_probability = "probability" in rows.header_of
        return Floods(
            cell=planned.take(cell),
            risk=risk,
            depth=rows.depths(self.units[file], ground),
            probability=rows.numbers("probability") if has_probability else np.ones(len(cell)),
            file=np.full(len(cell), file, np.int32),
            row=rows.frame[ROW].to_numpy(),
        )

    def _by_due_batch(self, floods: Floods, number: int, file: int) -> Iterator[tuple[int, Floods]]:
        """Split batch `number` by the batch after which no more rows can join each loss."""
        due = np.minimum(self.plan.last_of_cell[floods.cell], self.plan.last_of_risk[floods.risk])
        if (due < number).any():
            raise _changed(self.tables[file])
        if (due[1:] < due[:-1]).any():
            order = np.argsort(due, kind="stable")
            due = due.take(order)
            floods = floods.take(order)
        for start, stop in pairwise([*ragged.run_starts(due), len(due)]):
            # Rows that wait are copied, so that they do not keep their whole batch alive.
            rows = slice(start, stop) if due[start] == number else np.arange(start, stop)
            yield due[start], floods.take(rows)

    def _losses(self, floods: Floods, rise: float) -> Iterator[Batch]:
        """One loss for each part of each risk in each cell, with a Beta law for each depth."""
        groups = self._by_cell_and_risk(floods)
        if len(groups.starts) < len(groups.order):
            self._check_probabilities(floods, groups)
        is_split = len(self.risks.cover.risk) > self.risks.count
        if is_split:
            groups = self._by_part(groups)

        probability, mean, spread = np.empty((3, len(groups.order)))
        for chunk in ragged.slices(len(groups.part), _LOSSES_AT_A_TIME):
            span = groups.span(chunk)
            law = self._damage_laws(floods, groups, chunk, rise)
            probability[span], mean[span], spread[span] = law
        for chunk in ragged.slices(len(groups.part), BATCH_ROWS):
            span = groups.span(chunk)
            cell = groups.cell[chunk]
            cell_starts = ragged.run_starts(cell)
            yield Batch(
                losses=self.risks.cover.mixed_losses(
                    part=groups.part[chunk],
                    depths=groups.counts[chunk],
                    probability=probability[span],
                    mean=mean[span],
                    spread=spread[span],
                ),
                cells=self.plan.cells[cell[cell_starts]],
                cell=ragged.owners(np.diff(cell_starts, append=len(cell))),
                risk=groups.risk[chunk],
                cover_part=groups.part[chunk] if is_split else None,
            )

    def _by_cell_and_risk(self, floods: Floods) -> _Groups:
        key = floods.cell * self.risks.count + floods.risk
        order = np.argsort(key, kind="stable")
        starts = ragged.run_starts(key.take(order))
        heads = order.take(starts)
        risk = floods.risk.take(heads)
        return _Groups(
            order=order,
            starts=starts,
            counts=np.diff(starts, append=len(key)),
            cell=floods.cell.take(heads),
            risk=risk,
            part=risk,
        )

    def _by_part(self, groups: _Groups) -> _Groups:
        """Repeat each group for every part of its risk."""
        risk_of_part = self.risks.cover.risk
        first_part = np.searchsorted(risk_of_part, groups.risk, "left")
        part_counts = np.searchsorted(risk_of_part, groups.risk, "right") - first_part
        group = ragged.owners(part_counts)
        counts = groups.counts[group]
        return _Groups(
            order=groups.order[ragged.ranges(groups.starts[group], counts)],
            starts=ragged.starts(counts),
            counts=counts,
            cell=groups.cell[group],
            risk=groups.risk[group],
            part=ragged.ranges(first_part, part_counts),
        )

    def _damage_laws(
        self, floods: Floods, groups: _Groups, losses: slice, rise: float
    ) -> tuple[np.ndarray, ...]:
        """For each depth of some losses, its chance of doing damage, and the mean and spread."""
        rows = groups.rows(losses)
        counts = groups.counts[losses]
        part = groups.part[losses]
        probability = floods.probability.take(rows)
        if len(counts) < len(rows):
            part = np.repeat(part, counts)
            total = np.add.reduceat(probability, ragged.starts(counts))
            probability /= np.repeat(np.maximum(total, 1), counts)  # which rounding may pass

        cover = self.risks.cover
        depth = floods.depth.take(rows)
        risk = cover.risk.take(part)
        above_floor = depth + rise - self.floors.take(risk)
        # Coverages are damaged in step, so their standard deviations add, as their means do.
        mean = np.zeros(len(rows))
        sd = np.zeros(len(rows))
        for curve, weight in zip(cover.curve, cover.weight, strict=True):
            curve_mean, curve_sd = self.curves.at(curve.take(part), above_floor)
            share = weight.take(part)
            mean += share * curve_mean
            sd += share * curve_sd
        mean = np.minimum(mean, 1)
        is_defended = depth + rise < self.defences.take(risk) - _HAIR
        does_damage = (depth > max(-rise, 0)) & (mean > 0) & ~is_defended
        return probability * does_damage, mean, spread_of(mean, sd)

    def _check_probabilities(self, floods: Floods, groups: _Groups) -> None:
        """Several depths of one risk must be the alternatives of one event."""
        has_events = not {"event_id", "return_period"}.isdisjoint(self.tables[0].header_of)
        totals = np.add.reduceat(floods.probability.take(groups.order), groups.starts)
        is_bad = totals > 1 + _ROUNDING if has_events else groups.counts > 1
        if not is_bad.any():
            return
        first_bad = int(is_bad.argmax())
        culprits = floods.take(groups.rows(slice(first_bad, first_bad + 1)))
        name = self.tables[culprits.file[0]].name
        listed = self._list_rows(culprits)
        if not has_events:
            raise InputError(
                f"{name}: one risk has several depths in one year ({listed}). Add a column "
                "event_id, to tell separate floods from the possible depths of one."
            )
        has_probability = "probability" in self.tables[0].header_of
        note = "" if has_probability else "Without a column probability, each is 1. "
        raise InputError(
            f"{name}: the probabilities of one risk's depths in one event sum to "
            f"{totals[first_bad]:.6g}, which is above 1 ({listed}). {note}"
            "Lower them, remove repeated rows, or give separate floods their own event_id."
        )

    def _list_rows(self, floods: Floods) -> str:
        """The first few rows, each with its file if that is not the first row's."""
        shown = floods.take(slice(2 * EXAMPLES_SHOWN))
        first_name = self.tables[shown.file[0]].name
        places = []
        for row, file in zip(shown.row, shown.file, strict=True):
            name = self.tables[file].name
            places.append(f"row {row}" if name == first_name else f"row {row} of {name}")
        if len(floods.row) > len(shown.row):
            places.append("...")
        return ", ".join(places)


def _changed(table: Table) -> InputError:
    return InputError(f"{table.name} has changed since it was loaded. Load it again.")
