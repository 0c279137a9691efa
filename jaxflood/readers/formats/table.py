"""One reader for every table: open it, match its header, and report its faults."""

import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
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
from jaxflood.readers.formats.delimited import Text
from jaxflood.readers.formats.excel import Sheet
from jaxflood.readers.formats.header import Layout, is_named
from jaxflood.readers.formats.rows import Fault, Rows
from jaxflood.readers.formats.source import Frame, Source, from_pandas

T = TypeVar("T")

_FREE = (*SHAPES, *MOMENTS, *FREQUENCIES)  # which only some files of one table may have

_DAMAGE = (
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
        self, data: Any, layout: Layout, decimal: str | None, partition: Partition
    ) -> None:
        self.path = data if isinstance(data, Path) else None
        with _readable(str(self.path or f"the {layout.role} frame")):
            self._stamp = Stamp(self.path)
            self.source = _open(data, layout)
        self.name = self.source.name
        self.layout, self._assumed = layout, decimal or self.source.decimal
        headers = list(self.source.headers)
        inside = layout.candidates(headers)
        self._constants = {
            key: value
            for key, value in partition.items()
            if key not in headers and not inside.keys() & layout.candidates([key]).keys()
        }
        headers += self._constants
        self.found = layout.match(headers, self.name)
        """The header of each of our columns."""
        self.others = [h for h in headers if is_named(h) and h not in self.found.values()]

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
        """Convert each batch of rows. After a fault, read on only to count its like.

        A batch has our columns, or `only` some, and the headers `others`. With `whole`, there is
        at most one batch.
        """
        found = {name: h for name, h in self.found.items() if only is None or name in only}
        wanted = [h for h in dict.fromkeys([*found.values(), *others]) if h not in self._constants]
        constants = [pl.lit(v, pl.String).alias(k) for k, v in self._constants.items()]
        decimal, fault, complete = None, None, True
        self._stamp.check()
        with _readable(self.name):
            frames = (frame for frame in self.source.frames(wanted) if frame.height)
            if whole and (every := list(frames)):
                frames = (frame for frame in [pl.concat(every)])
            for frame in frames:
                frame = frame.with_columns(constants)
                _check_types(frame, found.values(), self.name)
                rows = Rows(frame, self.layout, found, decimal, self._assumed)
                decimal = rows.decimal
                try:
                    result = convert(rows)
                except Fault as new:
                    if fault is None:
                        fault = new
                    elif (new.header, new.problem) == (fault.header, fault.problem):
                        fault.count += new.count
                        fault.examples += new.examples
                    else:
                        complete = False
                        break
                if fault is None:
                    yield result
        self._stamp.check()
        if fault is not None:
            raise InputError(fault.describe(self.name, complete=complete))


def open_tables(
    sources: Sources, layout: Layout, decimal: str | None, exclude: Collection[Path] = ()
) -> tuple[list[Table], list[str]]:
    """The tables of paths, folders, globs or a frame, and warnings about files passed over."""
    if sources.paths and not sources.in_memory:
        paths, warnings = sources.files[0], list(sources.files[1])
        # A portfolio may lie among the hazard files. One file alone may hold both.
        others = {path.resolve() for path in exclude}
        kept = [path for path in paths if path.resolve() not in others] or list(paths)
        tables = [Table(path, layout, decimal, paths[path]) for path in kept]
        warnings += _shared_folders(tables[0], partition(common_folders(kept)))
    else:
        data = sources.source
        tables, warnings = [Table(data, layout, decimal, {})], []
    for name in (column.name for column in layout.columns if column not in _FREE):
        having = {name in table.found: table.name for table in tables}
        if len(having) > 1:
            raise InputError(
                f"{having[True]} has a column for {name}, but {having[False]} has none. "
                f"Give every {layout.role} file the same columns."
            )
    if all(table.is_empty() for table in tables):
        warnings.append(f"{tables[0].name}: the {layout.role} table has no rows. Is it cut off?")
    return tables, warnings


def _shared_folders(table: Table, folders: Partition) -> Iterator[str]:
    """A folder such as `limit=5` that holds every file may be a partition, or just a name."""
    for name, (key, *_) in table.layout.candidates(list(folders)).items():
        folder = f"The {table.layout.role} table is in a folder {key}={folders[key]}"
        if name not in table.found:
            yield f"{folder}, which gives it no column. If it should, give the folder above that."
        elif table.found[name] not in table.source.headers:
            yield f"{folder}, which gives every row's {name}. If not, add --column {name}=none."


def _check_types(frame: pl.DataFrame, headers: Iterable[str], name: str) -> None:
    for column in map(frame.get_column, headers):
        kind = column.dtype
        if kind == pl.Binary:  # some writers store text so
            with suppress(pl.exceptions.PolarsError):
                kind = column.cast(pl.String).dtype
        if kind.is_nested() or kind in (pl.Binary, pl.Object, pl.Duration):
            raise InputError(
                f"{name}: column {column.name!r} has the type {kind.base_type()}. Store it as "
                "numbers or as text" + ", such as hexadecimal" * (kind == pl.Binary) + "."
            )


def _open(data: Any, layout: Layout) -> Source:
    if isinstance(data, Path):
        with data.open("rb") as file:
            start = file.read(4)
        if not start:
            raise InputError(f"{data} is empty. Export or copy it again.")
        if start == b"PAR1" or data.suffix.lower() == ".parquet":
            return Frame(str(data), data, layout)
        if start == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{data} is an old or encrypted workbook. Save it as plain xlsx.")
        if start == b"PK\3\4":
            return Sheet(data, layout)
        return Text(data, layout, zipped=start.startswith(b"\x1f\x8b"))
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
    try:
        yield
    except BaseException as error:
        # Each Rust library has a panic class of its own, and none is an Exception.
        if not isinstance(error, _DAMAGE) and type(error).__name__ != "PanicException":
            raise
        reason = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"{name} cannot be read as a table ({reason}). "
            "If it is damaged or cut off, export or copy it again."
        ) from None
