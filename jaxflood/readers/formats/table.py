"""One reader for every table: open it, match its header, and report its faults."""

import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import fastexcel
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.base import Sources
from jaxflood.readers.files import Partition, Stamp, common_folders, partition
from jaxflood.readers.formats.columns import FREQUENCIES, MOMENTS, SHAPES
from jaxflood.readers.formats.delimited import Delimited
from jaxflood.readers.formats.excel import Sheet, Workbook
from jaxflood.readers.formats.frames import Frame, from_pandas
from jaxflood.readers.formats.header import Layout, is_named
from jaxflood.readers.formats.money import split_money
from jaxflood.readers.formats.rows import Fault, Rows
from jaxflood.readers.formats.source import Source
from jaxflood.readers.maps.layers import is_layer, read_layer

T = TypeVar("T")
Workbooks = dict[Path, Workbook]

# The files of one table must agree on which columns they have, except for these.
_MAY_DIFFER = (*SHAPES, *MOMENTS, *FREQUENCIES)

# The first bytes of each kind of file.
_PARQUET = b"PAR1"
_ZIP = b"PK\3\4"
_GZIP = b"\x1f\x8b"

_READ_ERRORS = (
    OSError,
    EOFError,
    UnicodeError,
    zlib.error,
    BadZipFile,
    fastexcel.FastExcelError,
    pl.exceptions.PolarsError,
)


class Table:
    """One file or frame. Only its header has been read."""

    def __init__(
        self,
        data: Any,
        layout: Layout,
        decimal: str | None,
        partition: Partition,
        workbooks: Workbooks | None = None,
    ) -> None:
        """Any of the `workbooks`, which have been parsed, is not parsed again."""
        self.path = data if isinstance(data, Path) else None
        with _readable(str(self.path or f"the {layout.role} frame")):
            self._stamp = Stamp(self.path)
            if self.path:
                self.source = _open_file(self.path, layout, workbooks or {})
            else:
                self.source = _open_frame(data, layout)
        self.name = self.source.name
        self.layout = layout
        self._assumed_decimal = decimal or self.source.decimal
        self._folder_columns = _folder_columns(partition, self.source.headers, layout)
        headers = [*self.source.headers, *self._folder_columns]
        self.header_of = layout.match(headers, self.name)
        """The header of each of our columns."""
        self.others = [
            header
            for header in headers
            if is_named(header) and header not in self.header_of.values()
        ]
        """The headers of the columns that the layout does not know."""
        self.currency_of: dict[str, str] = {}
        """The currency of each amount whose header states one, or whose cells so far have."""
        for header in self.money_headers:
            currency = split_money(header).currency
            if currency:
                self.currency_of[header] = currency
        self._row_count: int | None = None

    @property
    def money_headers(self) -> list[str]:
        matched = self.header_of.items()
        return [header for name, header in matched if self.layout.column(name).kind == "money"]

    def count_rows(self) -> int:
        """How many rows there are. It costs nothing once they have been read."""
        if self._row_count is None:
            with _readable(self.name):
                self._row_count = self.source.count_rows()
        return self._row_count

    def first_cells(self, headers: Sequence[str]) -> pl.DataFrame:
        """The first batch of these columns, as they are stored."""
        with _readable(self.name):
            batches = self._batches({}, headers, whole=False)
            return next((rows.frame for rows in batches), pl.DataFrame())

    def is_empty(self) -> bool:
        with _readable(self.name):
            return self.source.is_empty()

    def read(
        self,
        convert: Callable[[Rows], T],
        *,
        only: Collection[str] | None = None,
        others: Sequence[str] = (),
        whole: bool = False,
    ) -> Iterator[T]:
        """Convert each batch of rows. After a fault, read on only to count the rows that share it.

        A batch has our columns, or `only` some, and the headers `others`. With `whole`, there is
        at most one batch.
        """
        headers = {
            name: header for name, header in self.header_of.items() if only is None or name in only
        }
        fault: Fault | None = None
        complete = True
        self._stamp.check()
        with _readable(self.name):
            for rows in self._batches(headers, others, whole=whole):
                try:
                    converted = convert(rows)
                except Fault as later:
                    if fault is None:
                        fault = later
                    elif (later.header, later.problem) == (fault.header, fault.problem):
                        fault.count += later.count
                        fault.examples += later.examples
                    else:
                        complete = False
                        break
                if fault is None:
                    yield converted
        self._stamp.check()
        if fault is not None:
            raise InputError(fault.describe(self.name, complete=complete))

    def _batches(
        self, headers: Mapping[str, str], others: Sequence[str], *, whole: bool
    ) -> Iterator[Rows]:
        wanted = dict.fromkeys([*headers.values(), *others])
        stored = [header for header in wanted if header not in self._folder_columns]
        constants = [
            pl.lit(value, pl.String).alias(header) for header, value in self._folder_columns.items()
        ]
        frames: Iterable[pl.DataFrame]
        frames = (frame for frame in self.source.frames(stored) if frame.height)
        if whole:
            parts = list(frames)
            frames = [pl.concat(parts)] if parts else []
        decimal = None
        row_count = 0
        for frame in frames:
            row_count += frame.height
            frame = frame.with_columns(constants)
            _check_types(frame, headers.values(), self.name)
            rows = Rows(
                frame,
                self.layout,
                headers,
                settled_decimal=decimal,
                assumed_decimal=self._assumed_decimal,
                currency_of=self.currency_of,
            )
            decimal = rows.decimal
            yield rows
        self._row_count = row_count


def open_tables(
    sources: Sources, layout: Layout, decimal: str | None, exclude: Collection[Path] = ()
) -> tuple[list[Table], list[str]]:
    """The tables of paths, folders, globs or a frame, and warnings about files passed over."""
    if sources.paths and not sources.in_memory:
        partitions = sources.files.tables
        # A portfolio may lie among the hazard files. One file alone may hold both.
        excluded = {path.resolve() for path in exclude}
        paths = [path for path in partitions if path.resolve() not in excluded] or list(partitions)
        tables = [
            Table(path, layout, decimal, partitions[path], sources.workbooks) for path in paths
        ]
        shared_folders = partition(common_folders(paths))
        warnings = [*sources.files.warnings, *_shared_folder_warnings(tables[0], shared_folders)]
    else:
        tables = [Table(sources.source, layout, decimal, partition={})]
        warnings = []
    _refuse_unlike_columns(tables, layout)
    if all(table.is_empty() for table in tables):
        warnings.append(f"{tables[0].name}: the {layout.role} table has no rows. Is it cut off?")
    return tables, warnings


def read_headers(sources: Sources, path: Path, layout: Layout) -> list[str]:
    """The headers of one of the files, those of its folders included. No row is read."""
    with _readable(str(path)):
        if _first_bytes(path) == _ZIP:
            if path not in sources.workbooks:
                sources.workbooks[path] = Workbook(path)
            headers = sources.workbooks[path].headers(layout)
        else:
            headers = _open_file(path, layout, {}).headers
    return [*headers, *_folder_columns(sources.files.tables[path], headers, layout)]


def _folder_columns(folders: Partition, headers: Sequence[str], layout: Layout) -> Partition:
    """The columns that a file's folders give it, less those that it has under any header."""
    in_file = layout.candidates(headers).keys()
    return {
        header: value
        for header, value in folders.items()
        if header not in headers and in_file.isdisjoint(layout.candidates([header]))
    }


def _refuse_unlike_columns(tables: Sequence[Table], layout: Layout) -> None:
    for column in layout.columns:
        if column in _MAY_DIFFER:
            continue
        having = [table.name for table in tables if column.name in table.header_of]
        lacking = [table.name for table in tables if column.name not in table.header_of]
        if having and lacking:
            raise InputError(
                f"{having[-1]} has a column for {column.name}, but {lacking[-1]} has none. "
                f"Give every {layout.role} file the same columns."
            )


def _shared_folder_warnings(table: Table, folders: Partition) -> Iterator[str]:
    """A folder such as `limit=5` that holds every file may be a partition, or just a name."""
    for name, headers in table.layout.candidates(list(folders)).items():
        header = headers[0]
        where = f"The {table.layout.role} table is in a folder {header}={folders[header]}"
        if name not in table.header_of:
            yield f"{where}, which gives it no column. If it should, give the folder above that."
        elif table.header_of[name] not in table.source.headers:
            yield f"{where}, which gives every row's {name}. If not, add --column {name}=none."


def _check_types(frame: pl.DataFrame, headers: Iterable[str], name: str) -> None:
    for column in map(frame.get_column, headers):
        dtype = column.dtype
        if dtype == pl.Binary:  # some writers store text so
            with suppress(pl.exceptions.PolarsError):
                dtype = column.cast(pl.String).dtype
        if dtype.is_nested() or dtype in (pl.Binary, pl.Object, pl.Duration):
            as_text = "as text, such as hexadecimal" if dtype == pl.Binary else "as text"
            raise InputError(
                f"{name}: column {column.name!r} has the type {dtype.base_type()}. Store it as "
                f"numbers or {as_text}."
            )


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def _open_file(path: Path, layout: Layout, workbooks: Workbooks) -> Source:
    """Open a file in the format that its first bytes show."""
    start = _first_bytes(path)
    if not start:
        raise InputError(f"{path} is empty. Export or copy it again.")
    if start == _PARQUET or path.suffix.lower() == ".parquet":
        return Frame(str(path), path, layout)
    if start == _ZIP:
        return Sheet(workbooks.get(path) or Workbook(path), layout)
    if is_layer(path):
        layer = read_layer(path)
        features = Frame(str(path), layer.frame, layout)
        features.geometry = layer.geometry
        return features
    return Delimited(path, layout, zipped=start.startswith(_GZIP))


def _open_frame(data: Any, layout: Layout) -> Source:
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        data = from_pandas(data)
    if not isinstance(data, pl.DataFrame | pl.LazyFrame):
        raise InputError(
            f"The {layout.role} table must be a path, or a pandas or Polars frame, "
            f"not {type(data).__name__}."
        )
    return Frame(f"the {layout.role} frame", data, layout)


@contextmanager
def _readable(name: str) -> Iterator[None]:
    """Turn a library's failure to read the table into an `InputError` that names it."""
    try:
        yield
    except BaseException as error:
        # Each Rust library has a panic class of its own, and none is an Exception.
        if not isinstance(error, _READ_ERRORS) and type(error).__name__ != "PanicException":
            raise
        reason = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"{name} cannot be read as a table ({reason}). "
            "If it is damaged or cut off, export or copy it again."
        ) from None
