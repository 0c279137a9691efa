"""Finds the table files that a path, folder or glob stands for.

The same files give the same listing, in the same order, however they were named.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatch
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from jaxflood.errors import InputError

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".gz", ".parquet", ".pq", ".xlsx", ".xlsm")

_STRAYS_SHOWN = 5
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# The files and folders that Spark, Excel and file managers leave beside tables.
_BOOKKEEPING = re.compile(r"~\$.*|_SUCCESS|_(common_)?metadata|_temporary|__MACOSX")

Partition = dict[str, str | None]


class Listing(NamedTuple):
    """The files of one table, each with the columns that its folders give it."""

    tables: dict[Path, Partition]
    warnings: list[str]
    """About the files that were passed over."""


class _LoggedFormat(NamedTuple):
    """A kind of table whose log says which of its Parquet files are live."""

    name: str
    log_glob: str
    reader: str


_LOGGED_FORMATS = (
    _LoggedFormat("a Delta", "_delta_log", "polars.scan_delta"),
    _LoggedFormat("an Iceberg", "metadata/[v0-9]*.metadata.json*", "polars.scan_iceberg"),
    _LoggedFormat("a Hudi", ".hoodie", "Hudi's own reader"),
)


class Stamp:
    """A file's size and time, as they were when it was loaded."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._when_loaded = self._size_and_time()

    def _size_and_time(self) -> tuple[int, int] | None:
        if self._path is None or not self._path.exists():
            return None
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def check(self) -> None:
        """Refuse a file that has changed since it was loaded."""
        if self._size_and_time() != self._when_loaded:
            raise InputError(
                f"{self._path} has changed or gone since it was loaded. Load it again."
            )

    def __reduce__(self) -> tuple[type, tuple[None]]:
        """A copy of the file has another time, so whoever sends a model compares the contents."""
        self.check()
        return Stamp, (None,)


def list_tables(sources: Sequence[str | os.PathLike]) -> Listing:
    """The tables of some files, folders and globs, with the columns that their folders give."""
    if not all(map(os.fspath, sources)):
        raise InputError("The path of a table is empty.")
    paths = [_absolute(source) for source in sources]
    shared_depth = len(common_folders(paths))
    by_real_path: dict[Path, Path] = {}
    searched: list[Path] = []
    warnings: list[str] = []
    for source, path in zip(sources, paths, strict=True):
        if len(paths) > 1 and any(map(_BOOKKEEPING.fullmatch, path.parts[shared_depth:])):
            continue  # the shell has expanded a glob
        source_tables, strays = _find(source, path)
        for real_path, table in source_tables.items():
            if real_path in by_real_path:
                raise InputError(f"{table} is given twice, which would count its rows twice.")
            by_real_path[real_path] = table
        searched.append(path)
        if strays:
            warnings.append(_strays_warning(source, strays))
    if paths and not by_real_path:
        raise _no_table_error(sources[0])

    tables = sorted(by_real_path.values())
    _refuse_logged_formats(tables)
    _refuse_copies(tables)
    root_depth = _root_depth(searched)
    return Listing({path: partition(path.parts[root_depth:-1]) for path in tables}, warnings)


def common_folders(paths: Iterable[Path]) -> tuple[str, ...]:
    """The names of the folders, from the top down, that hold every one of the files."""
    levels = zip(*(path.parts[:-1] for path in paths), strict=False)
    shared_levels = takewhile(lambda names: len(set(names)) == 1, levels)
    return tuple(names[0] for names in shared_levels)


def partition(folders: Iterable[str]) -> Partition:
    """The columns that Hive-style folders, such as `year=7`, give to the files in them."""
    columns: Partition = {}
    for folder in folders:
        if "=" in folder:
            name, value = folder.split("=", 1)
            columns[unquote(name)] = None if value == _HIVE_NULL else unquote(value)
    return columns


def _root_depth(paths: Iterable[Path]) -> int:
    """How deep the table starts: at the lowest folder that holds all and is not a partition."""
    root = common_folders(_nearest_folder(path) / "*" for path in paths)
    while root and "=" in root[-1]:
        root = root[:-1]
    return len(root)


def _nearest_folder(path: Path) -> Path:
    return next(folder for folder in (path, *path.parents) if os.path.isdir(folder))


def _strays_warning(source: str | os.PathLike, strays: list[str]) -> str:
    listed = ", ".join(strays[:_STRAYS_SHOWN])
    if len(strays) > _STRAYS_SHOWN:
        listed += ", ..."
    return f"{source}: files that are not named as tables were not read: {listed}."


def _absolute(source: str | os.PathLike) -> Path:
    """The absolute path, with links resolved only as far as the last `..`.

    A link's name may be a partition, but that of a folder which `..` leaves is not.
    """
    path = Path(os.path.expanduser(source)).absolute()
    for parent in (path, *path.parents):
        if parent.name == ".." and os.path.isdir(parent):
            return parent.resolve() / path.relative_to(parent)
    return path


def _find(source: str | os.PathLike, path: Path) -> tuple[dict[Path, Path], list[str]]:
    """The tables by real path, so that a link does not count one twice, and the other files."""
    if os.path.isfile(path):
        return {path.resolve(): path}, []
    if os.path.exists(path) and not os.path.isdir(path):
        raise InputError(f"{source} is a pipe or a device. Save the table to a file first.")
    entries = [entry for match in _expand(path) for entry in _walk(match)]
    files = [entry for entry in entries if not os.path.isdir(entry)]
    tables: dict[Path, Path] = {}
    for file in filter(_is_table, files):
        first = tables.setdefault(Path(os.path.realpath(file)), file)
        if partition(first.parts[:-1]) != partition(file.parts[:-1]):
            raise InputError(f"{first} and {file} are one file. Remove the link, or make a copy.")
    if not tables:
        raise _no_table_error(source)
    strays = [file.name for file in dict.fromkeys(files) if not _is_table(file)]
    return tables, strays


def _expand(pattern: Path) -> list[Path]:
    """The paths that match a glob.

    Unlike `glob`, this takes a part that exists as it is written, and reports a closed folder.
    """
    matches = [Path(pattern.anchor)]
    for part in pattern.parts[1:]:
        literal = [path / part for path in matches if os.path.lexists(path / part)]
        if literal:
            matches = literal
        elif part == "**":
            matches = [path for top in matches for path in _walk(top) if os.path.isdir(path)]
        elif re.search(r"[*?[]", part):
            hidden = part.startswith(".")
            children = [child for path in matches for child in _children(path, hidden=hidden)]
            matches = [child for child in children if fnmatch(child.name, part)]
        else:
            return []
    return matches


def _walk(path: Path, ancestors: tuple[str, ...] = ()) -> Iterator[Path]:
    """`path`, and all that is under it. A link back up is not followed."""
    yield path
    if not os.path.isdir(path):
        return
    real_path = os.path.realpath(path)
    if real_path not in ancestors:
        for child in _children(path):
            yield from _walk(child, (*ancestors, real_path))


def _children(path: Path, *, hidden: bool = False) -> list[Path]:
    if not os.path.isdir(path):
        return []
    try:
        names = sorted(os.listdir(path))
    except OSError as error:
        raise InputError(f"{path} cannot be listed: {error.strerror}.") from None
    if not hidden:
        names = [name for name in names if not name.startswith(".")]
    return [path / name for name in names if not _BOOKKEEPING.fullmatch(name)]


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.name.lower().startswith("readme")


def _no_table_error(source: str | os.PathLike) -> InputError:
    return InputError(
        f"{source}: no table is there. Give a CSV, TSV, Parquet or xlsx file, "
        "or a folder or glob of them."
    )


def _refuse_logged_formats(tables: list[Path]) -> None:
    folders = {folder for path in tables if path.suffix == ".parquet" for folder in path.parents}
    for folder in sorted(folders):
        for logged in _LOGGED_FORMATS:
            log_folder = folder / Path(logged.log_glob).parts[0]
            if os.path.isdir(log_folder) and any(folder.glob(logged.log_glob)):
                raise InputError(
                    f"{folder} is {logged.name} table, whose files may hold replaced or deleted "
                    f"rows. Open it with {logged.reader}, and give jaxflood.load the frame, or "
                    "save that as Parquet in another folder."
                )


def _refuse_copies(tables: list[Path]) -> None:
    """Refuse two files whose names differ only in their format."""
    first_by_stem: dict[Path, Path] = {}
    for path in tables:
        stem = path
        while stem.suffix.lower() in SUFFIXES:
            stem = stem.with_suffix("")
        first = first_by_stem.setdefault(stem, path)
        if first != path:
            raise InputError(
                f"{first} and {path.name} look like one table saved twice, which would "
                f"count it twice. Remove one, or give a glob such as '*{path.suffix}'."
            )
