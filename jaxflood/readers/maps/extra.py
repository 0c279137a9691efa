"""Says how to install the libraries that maps need, if they are missing."""

from importlib.util import find_spec

from jaxflood.errors import InputError

INSTALL = "Install it with: pip install 'jaxflood[maps]'"
_LIBRARIES = ("rasterio", "pyogrio", "shapely", "h5py")


def has_extra() -> bool:
    return all(map(find_spec, _LIBRARIES))


def require_extra(purpose: str) -> None:
    if not has_extra():
        raise InputError(f"{purpose} needs the extra 'maps'. {INSTALL}")
