"""Which rows of a loss table to use, where it holds several accounts of the same losses."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table

# Rows that differ in such a column are never parts of one whole.
_ALTERNATIVES = (
    r"(financial|loss)?persp.*|anlsid|analysis(id|name)?|quantile|catalog(ue)?type.*|epcalc|eptype"
)
_TYPES = {"1": "the analytical mean", "2": "the mean and deviation of the samples"}


def text(cells: pl.Series) -> pl.Series:
    """Cells as labels, alike in every format. An empty one is null."""
    cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
    labels = cells.cast(pl.String).str.strip_chars()
    return labels.str.replace(r"^(-?\d+)\.0+$", "${1}").replace("", None)


def _headers(table: Table) -> dict[str, str]:
    """By key. One of our columns goes by our name too."""
    own = {key(name): header for name, header in table.found.items()}
    return own | {key(h): h for h in (*table.found.values(), *table.others)}


def _listed(values: pl.Series) -> str:
    shown = values.unique(maintain_order=True).fill_null("none")
    return ", ".join(shown[:8]) + ", ..." * (len(shown) > 8)


@dataclass
class Choice:
    kept: dict[str, list[str | None]] = field(default_factory=dict)
    """The values to keep, by the key of a header."""
    samples: int = 1
    """How many samples of the whole catalogue are kept."""
    warnings: list[str] = field(default_factory=list)

    def headers(self, table: Table) -> list[str]:
        return [_headers(table)[name] for name in self.kept]

    def apply(self, table: Table, rows: Rows) -> None:
        for header, values in zip(self.headers(table), self.kept.values(), strict=True):
            rows.frame = rows.frame.filter(text(rows.frame[header]).is_in(values, nulls_equal=True))


def choose(tables: Sequence[Table], select: Mapping[str, object]) -> Choice:
    """Apply the user's choices, then the defaults, and refuse what is still in doubt."""
    first, choice = tables[0], Choice()
    wanted = {key(header): value for header, value in select.items()}
    doubtful = [key(n) for n in ("sample_type", "sample_id") if n in first.found]
    doubtful += [key(h) for t in tables for h in t.others if re.fullmatch(_ALTERNATIVES, key(h))]
    if not (names := list(dict.fromkeys([*wanted, *doubtful]))):
        return choice
    every = left = _combinations(tables, names)
    for name in names if len(every) else ():
        header, values = _headers(first)[name], left[name]
        if name in wanted:
            label = text(pl.Series([str(wanted[name])])).str.to_lowercase()[0]
            kept = values.filter(values.str.to_lowercase() == (label or ""))
            if kept.is_empty():
                raise InputError(
                    f"--select {header}={wanted[name]}: no row of {first.name} has that. "
                    f"The column holds {_listed(values)}."
                )
        elif name == "sampleid":
            kept = _samples(first, values, every[name], choice)
        elif values.n_unique() == 1:
            continue
        elif name == "sampletype" and set(values) == set(_TYPES):
            kept = pl.Series(["1"])
            choice.warnings.append(
                f"{first.name} gives each loss twice. {header} 1 is used: {_TYPES['1']}. "
                f"For {_TYPES['2']}, add --select {header}=2."
            )
        else:
            raise InputError(
                f"{first.name}: column {header!r} holds {_listed(values)}, whose losses must not "
                f"be added. Choose one, as in --select '{header}={values.drop_nulls()[0]}'."
            )
        choice.kept[name] = kept.unique().to_list()
        left = left.filter(values.is_in(choice.kept[name], nulls_equal=True))
    return choice


def _combinations(tables: Sequence[Table], names: list[str]) -> pl.DataFrame:
    """The distinct values of these columns together."""
    pieces = [pl.DataFrame(schema=dict.fromkeys(names, pl.String))]
    for table in tables:
        known = _headers(table)
        for name in (name for name in names if name not in known):
            listed = ", ".join(map(repr, dict.fromkeys(known.values())))
            raise InputError(
                f"{table.name} has no column {name!r} to select rows by. It has {listed}."
            )
        headers = {name: known[name] for name in names}

        def distinct(rows: Rows, headers: dict[str, str] = headers) -> pl.DataFrame:
            for name in rows.found:  # an empty cell would drop its row in silence
                rows.numbers(name) if name == "sample_id" else rows.labels(name)
            cells = {name: text(rows.frame[header]) for name, header in headers.items()}
            return pl.DataFrame(cells).unique(maintain_order=True)

        pieces += table.read(
            distinct, only=("sample_type", "sample_id"), others=[*headers.values()]
        )
    return pl.concat(pieces).unique(maintain_order=True)


def _samples(table: Table, values: pl.Series, every: pl.Series, choice: Choice) -> pl.Series:
    """Oasis numbers samples from 1, and gives -1 to the mean and -2 to -5 to other figures."""
    header = table.found["sample_id"]
    number, numbers = (x.cast(pl.Float64, strict=False) for x in (values, every))
    if number.has_nulls():
        raise InputError(f"{table.name}: column {header!r} must hold plain whole numbers.")
    if not (numbers >= 0).any():
        if not (number == -1).any():
            raise InputError(
                f"{table.name}: column {header!r} holds {_listed(values)}: no sample, and no mean."
            )
        return values.filter(number == -1)
    drawn = numbers.filter(numbers >= 0).to_numpy()
    choice.samples = int(drawn.max()) + int(drawn.min() == 0)
    mean = f" For the mean loss, add --select {header}=-1." * bool((number == -1).any())
    if choice.samples > 1 or mean:
        choice.warnings.append(
            f"{table.name}: {header} counts {choice.samples:,} samples, which are pooled as "
            f"equally likely outcomes, and not added.{mean}"
        )
    return values.filter(number >= 0)
