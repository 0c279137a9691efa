"""Names a file that holds no table that we read, and says how to get one from it."""

import re
from pathlib import Path
from zipfile import ZipFile

from jaxflood.errors import InputError

_EXPORT = "Export its table as CSV or Parquet."
_UNPACK = "Unpack it, and give the table that it holds."
_SAMPLE_DEPTHS = "Make a table of the depth at each risk from it, with jaxflood extract."
# By the pattern of a file's first bytes: what it is, and the remedy.
_KINDS = {
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted workbook", "Save it as plain xlsx."),
    rb"II[*+]\0|MM\0[*+]": ("a TIFF raster", _SAMPLE_DEPTHS),
    rb"\x89HDF|CDF[\x01\x02\x05]": (
        "an HDF5 or netCDF file",
        f"{_EXPORT} For maps, use jaxflood extract.",
    ),
    rb"SQLite format 3": ("an SQLite database or a GeoPackage", _EXPORT),
    rb"\0\0\x27\x0a": ("a shapefile", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"TAPE\0|\x01\x0f\0\0": ("an SQL Server database or backup", _EXPORT),
    rb"ARROW1|FEA1": ("an Arrow or Feather file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", _EXPORT),
    rb"RD[XA][23]\n|X\n\0\0": ("an R data file", _EXPORT),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _EXPORT),
    rb"%PDF-": ("a PDF document", "Give the table that it was made from."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", "Give the table that it was made from."),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    rb"BZh\d1AY": ("compressed with bzip2", _UNPACK),
    rb"\xfd7zXZ": ("compressed with xz", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", _UNPACK),
    rb"(?s).{257}ustar[\0 ]": ("a tar archive", _UNPACK),
}
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f]")
_MOST_CONTROLS = 0.05  # of the characters of a text file


def refuse_binary(path: Path, start: bytes, encoding: str) -> None:
    """Refuse a file whose first bytes are not text."""
    for pattern, (kind, remedy) in _KINDS.items():
        if re.match(pattern, start):
            raise InputError(f"{path} is {kind}. {remedy}")
    text = start.decode(encoding, "replace")
    is_oasis = ".bin" in path.suffixes and (b"\0" in start or not start.isascii())
    if is_oasis:
        raise InputError(
            f"{path} is a binary file, such as Oasis writes. Those are read only within a run "
            "directory. Convert it to CSV, as ktools' occurrencetocsv does for occurrences."
        )
    if len(_CONTROL.findall(text)) > _MOST_CONTROLS * len(text):
        raise InputError(f"{path} is a binary file, and not CSV, Parquet or xlsx. {_EXPORT}")


def refuse_other_zip(path: Path) -> None:
    """Refuse a zip file that is not a workbook."""
    with ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.lower().startswith("xl/") for name in names) or "content.xml" in names:
        return
    if "word/document.xml" in names:
        raise InputError(f"{path} is a Word document. Save its table as CSV or xlsx.")
    raise InputError(f"{path} is a zip archive. {_UNPACK}")
