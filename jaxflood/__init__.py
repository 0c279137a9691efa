"""Guaranteed flood-loss return levels in JAX, after Barlow and Sherlock (2025).

The names in `__all__` are the public API. The submodules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxflood.errors import InputError

if TYPE_CHECKING:
    from jaxflood import bounds, derivatives
    from jaxflood.api.allocation import allocate
    from jaxflood.api.levels import return_levels
    from jaxflood.api.loading import load, summarise
    from jaxflood.api.sensitivity_study import sensitivity
    from jaxflood.api.verification import verify
    from jaxflood.core.beta import beta_terms
    from jaxflood.core.special import f_k, lambertw, wrightomega
    from jaxflood.core.terms import Terms
    from jaxflood.inputs.synthetic import synthesise
    from jaxflood.levels.gradients import estimate_level

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Terms",
    "allocate",
    "beta_terms",
    "bounds",
    "derivatives",
    "estimate_level",
    "f_k",
    "lambertw",
    "load",
    "return_levels",
    "sensitivity",
    "summarise",
    "synthesise",
    "verify",
    "wrightomega",
]

# Names are imported on first use, so that `jaxflood --help` does not wait for JAX.
_HOMES = {
    "api.allocation": ["allocate"],
    "api.levels": ["return_levels"],
    "api.loading": ["load", "summarise"],
    "api.sensitivity_study": ["sensitivity"],
    "api.verification": ["verify"],
    "core.beta": ["beta_terms"],
    "core.special": ["f_k", "lambertw", "wrightomega"],
    "core.terms": ["Terms"],
    "inputs.synthetic": ["synthesise"],
    "levels.gradients": ["estimate_level"],
}


def __getattr__(name: str) -> Any:
    if name in ("bounds", "derivatives"):
        return import_module(f"jaxflood.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"jaxflood.{home}"), name)
    raise AttributeError(f"module 'jaxflood' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
