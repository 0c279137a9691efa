"""Where a run keeps its model's files: in static/, unless model_storage.json says otherwise."""

from pathlib import Path

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import files, json_files
from jaxflood.readers.oasis.reading_log import ReadingLog


def static_folder(run: Path, log: ReadingLog) -> Path:
    path = files.find(run, "model_storage.json")
    if path is None:
        return run / "static"
    storage = json_files.read_object(path)
    kind = str(storage.get("storage_class")).rpartition(".")[2]
    root = json_files.section(path, storage, "options").get("root_dir")
    remedy = f"Copy the model's files to {run / 'static'}, and remove {path.name}."
    if kind != "LocalStorage":
        raise InputError(f"{path}: jaxflood does not read remote storage ({kind}). {remedy}")
    with files.reading(path):
        if not isinstance(root, str) or not (run / root).is_dir():
            raise InputError(f"{path}: root_dir is {root!r}, which is not a folder. {remedy}")
    log.files.append(path)
    return run / root
