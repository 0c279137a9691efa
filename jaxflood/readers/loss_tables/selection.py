"""Which rows of a loss table to use, where it gives the same losses in several ways."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.meanings import is_realisation
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table

# Rows that differ in such a column are never parts of one whole.
_ALTERNATIVES = (
    r"(financial|loss)?persp.*|anlsid|analysis(id|name)?|quantile|catalog(ue)?type.*|epcalc|eptype"
    r"|losstype"
)
# Values of a loss type: those that are parts of the ground-up loss, and OpenQuake's others.
_COVERAGES = (
    r"(?i)^((non.?)?structur(al|es?)|buildings?|contents?|other|bi|business.?interruption|"
    r"time.?element|inventory|stock|appurtenant.*)$"
)
_NOT_GROUND_UP_MONEY = r"_ins$|^(occupants.*|injured|fatalities|residents|affectedpop|area|number)$"
_SAMPLE_COLUMNS = ("sample_type", "sample_id")
_SAMPLE_TYPES = {"1": "the analytical mean", "2": "the mean and deviation of the samples"}
_VALUES_SHOWN = 8


def as_labels(cells: pl.Series) -> pl.Series:
    """Cells as labels, alike in every format. An empty one is null."""
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    labels = cells.cast(pl.String).str.strip_chars()
    return labels.str.replace(r"^(-?\d+)\.0+$", "${1}").replace("", None)


@dataclass
class Selection:
    kept: dict[str, list[str | None]] = field(default_factory=dict)
    """The values to keep, by the key of a header."""
    values: dict[str, list[str | None]] = field(default_factory=dict)
    """Those too of the columns of alternatives that hold only one."""
    samples: int = 1
    """How many samples of the whole catalogue are kept."""
    warnings: list[str] = field(default_factory=list)

    def headers(self, file: Table) -> list[str]:
        """The file's headers of the columns by which rows are selected."""
        headers = _headers_by_key(file)
        return [headers[name] for name in self.kept]

    def apply(self, file: Table, rows: Rows) -> None:
        """Drop the rows that are not selected."""
        for header, values in zip(self.headers(file), self.kept.values(), strict=True):
            is_kept = as_labels(rows.frame[header]).is_in(values, nulls_equal=True)
            rows.frame = rows.frame.filter(is_kept)


def select_rows(files: Sequence[Table], select: Mapping[str, str]) -> Selection:
    """Apply the user's choices, then the defaults, and refuse what is still in doubt."""
    first = files[0]
    wanted = {key(header): value for header, value in select.items()}
    names = list(dict.fromkeys([*wanted, *_keys_of_alternatives(files)]))
    selection = Selection()
    if not names:
        return selection
    combinations = _combinations(files, names)
    if combinations.is_empty():
        return selection

    remaining = combinations
    for name in names:
        header = _headers_by_key(first)[name]
        values = remaining[name]
        if name in wanted:
            kept = _wanted_values(first, header, values, wanted[name])
        elif name == "sampleid":
            kept = _pool_samples(first, values, combinations[name], selection)
        elif values.n_unique() == 1:
            selection.values[name] = [values[0]]
            continue
        elif name == "sampletype" and set(values) == set(_SAMPLE_TYPES):
            kept = pl.Series(["1"])
            selection.warnings.append(
                f"{first.name} gives each loss twice. {header} 1 is used: {_SAMPLE_TYPES['1']}. "
                f"For {_SAMPLE_TYPES['2']}, add --select {header}=2."
            )
        elif name == "losstype" and _has_every_coverage(values):
            kept = _coverages(first, header, values, selection)
        else:
            _refuse_rows_without_a_loss(files)
            raise _alternatives_error(first, header, values)
        selection.kept[name] = kept.unique().to_list()
        selection.values[name] = selection.kept[name]
        remaining = remaining.filter(values.is_in(selection.kept[name], nulls_equal=True))
    return selection


def _has_every_coverage(loss_types: pl.Series) -> bool:
    """Whether the types are coverages, or else only sums of those, insured losses and counts."""
    if loss_types.has_nulls():
        return False
    types = loss_types.unique()
    in_money = types.filter(~types.str.contains(_NOT_GROUND_UP_MONEY))
    parts = pl.Series([part for name in in_money for part in name.split("+")], dtype=pl.String)
    is_coverage = parts.str.contains(_COVERAGES) & parts.is_in(types.to_list())
    return not parts.is_empty() and is_coverage.all()


def _coverages(file: Table, header: str, loss_types: pl.Series, selection: Selection) -> pl.Series:
    """The loss types that add up to the ground-up loss."""
    is_coverage = loss_types.str.contains(_COVERAGES) & ~loss_types.str.contains(r"\+")
    kept = loss_types.filter(is_coverage)
    left_out = loss_types.filter(~is_coverage)
    if not left_out.is_empty():
        selection.warnings.append(
            f"{file.name}: of {header!r}, the ground-up losses are used: {_listed(kept)}. Totals, "
            f"insured losses and counts are left out: {_listed(left_out)}. For one of those, add "
            f"--select '{header}={left_out[0]}'."
        )
    return kept


def _refuse_rows_without_a_loss(files: Sequence[Table]) -> None:
    """A row of units or notes is the likelier cause of an odd value, and has no loss."""
    for file in files:
        for _ in file.read(lambda rows: rows.numbers("loss"), only=["loss"]):
            pass


def _alternatives_error(file: Table, header: str, values: pl.Series) -> InputError:
    message = (
        f"{file.name}: column {header!r} holds {_listed(values)}, whose losses must not "
        f"be added. Choose one, as in --select '{header}={values.drop_nulls()[0]}'."
    )
    if is_realisation(header):
        message += pooling_remedy(file, header, values)
    elif key(header) == "losstype":
        message += " If they are parts of one loss, give the column the header Coverage."
    return InputError(message)


def pooling_remedy(file: Table, header: str, values: pl.Series) -> str:
    """How to take a column's values for samples, if they count up from 0 or 1 as samples do."""
    ids = values.unique().cast(pl.Int64, strict=False)
    if ids.has_nulls() or "sample_id" in file.header_of:
        return ""
    numbers = sorted(ids)
    if numbers[0] not in (0, 1) or numbers[-1] - numbers[0] >= len(numbers):
        return ""
    remedy = f" If they are equally likely, pool them with --column 'sample_id={header}'."
    return (
        f"{remedy} The years to give are then those of one." if "year" in file.header_of else remedy
    )


def _keys_of_alternatives(files: Sequence[Table]) -> list[str]:
    """The columns in which rows may differ because they give one loss in two ways."""
    names = [key(name) for name in _SAMPLE_COLUMNS if name in files[0].header_of]
    for file in files:
        names += [
            name
            for name in map(key, file.others)
            if re.fullmatch(_ALTERNATIVES, name) or is_realisation(name)
        ]
    return names


def _headers_by_key(file: Table) -> dict[str, str]:
    """Each header under its key. One of our columns goes by our name too."""
    by_our_name = {key(name): header for name, header in file.header_of.items()}
    return by_our_name | {
        key(header): header for header in (*file.header_of.values(), *file.others)
    }


def _listed(values: pl.Series) -> str:
    labels = values.unique(maintain_order=True).fill_null("none")
    shown = labels[:_VALUES_SHOWN].to_list()
    if len(labels) > _VALUES_SHOWN:
        shown.append("...")
    return ", ".join(shown)


def _combinations(files: Sequence[Table], names: list[str]) -> pl.DataFrame:
    """The distinct values of these columns together."""
    pieces = [pl.DataFrame(schema=dict.fromkeys(names, pl.String))]
    for file in files:
        known = _headers_by_key(file)
        for name in names:
            if name not in known:
                listed = ", ".join(map(repr, dict.fromkeys(known.values())))
                raise InputError(
                    f"{file.name} has no column {name!r} to select rows by. It has {listed}."
                )
        headers = {name: known[name] for name in names}
        pieces += file.read(
            partial(_distinct_labels, headers), only=_SAMPLE_COLUMNS, others=list(headers.values())
        )
    return pl.concat(pieces).unique(maintain_order=True)


def _distinct_labels(headers: dict[str, str], rows: Rows) -> pl.DataFrame:
    # Reading these columns refuses an empty cell, which would drop its row in silence.
    for name in rows.header_of:
        if name == "sample_id":
            rows.numbers(name)
        else:
            rows.labels(name)
    labels = {name: as_labels(rows.frame[header]) for name, header in headers.items()}
    return pl.DataFrame(labels).unique(maintain_order=True)


def _wanted_values(file: Table, header: str, values: pl.Series, wanted: str) -> pl.Series:
    """The values that `--select` asks for, in any case."""
    label = as_labels(pl.Series([wanted])).str.to_lowercase()[0]
    kept = values.filter(values.str.to_lowercase() == (label or ""))
    if kept.is_empty():
        raise InputError(
            f"--select {header}={wanted}: no row of {file.name} has that. "
            f"The column holds {_listed(values)}."
        )
    return kept


def _pool_samples(
    file: Table, values: pl.Series, unselected_values: pl.Series, selection: Selection
) -> pl.Series:
    """The ids of the samples, which are counted in `selection`; or else the id of the mean.

    Oasis numbers samples from 1, and gives -1 to the mean and -2 to -5 to other figures. They are
    counted in the whole table, since a sample may have no loss in the rows that are selected.
    """
    header = file.header_of["sample_id"]
    ids = values.cast(pl.Float64, strict=False)
    if ids.has_nulls():
        raise InputError(f"{file.name}: column {header!r} must hold plain whole numbers.")
    has_mean = (ids == -1).any()
    all_ids = unselected_values.cast(pl.Float64, strict=False)
    sample_ids = all_ids.filter(all_ids >= 0).to_numpy()
    if not len(sample_ids):
        if not has_mean:
            raise InputError(
                f"{file.name}: column {header!r} holds {_listed(values)}: no sample, and no mean."
            )
        return values.filter(ids == -1)

    selection.samples = int(sample_ids.max())
    if sample_ids.min() == 0:
        selection.samples += 1
    if selection.samples > 1 or has_mean:
        warning = (
            f"{file.name}: {header} counts {selection.samples:,} samples, which are pooled as "
            "equally likely outcomes, and not added."
        )
        if has_mean:
            warning += f" For the mean loss, add --select {header}=-1."
        selection.warnings.append(warning)
    return values.filter(ids >= 0)
