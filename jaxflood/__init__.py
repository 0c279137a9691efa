"""Guaranteed flood-loss return levels in JAX, after Barlow and Sherlock (2025).

The names in `__all__` are the public API. The submodules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxflood.errors import InputError

if TYPE_CHECKING:
    from jaxflood import bounds, derivatives
    from jaxflood.analyses.allocation.allocate import allocate
    from jaxflood.analyses.comparison import compare
    from jaxflood.analyses.extraction import extract
    from jaxflood.analyses.levels import return_levels
    from jaxflood.analyses.loading import load, summarise
    from jaxflood.analyses.pricing import price
    from jaxflood.analyses.sensitivity.study import sensitivity
    from jaxflood.analyses.verification import Verification, verify
    from jaxflood.engines.pure.enclosing import sample_years, tail_bounds
    from jaxflood.engines.pure.levels import estimate_level, rank_levels
    from jaxflood.financial.treaties import Treaty
    from jaxflood.losses.beta.terms import beta_terms
    from jaxflood.losses.depths import depth_terms
    from jaxflood.losses.terms import Terms
    from jaxflood.model.model import Model
    from jaxflood.numerics.special import f_k, lambertw, wrightomega
    from jaxflood.output.allocation import Allocation
    from jaxflood.output.comparison import Comparison
    from jaxflood.output.pricing import Pricing
    from jaxflood.output.result import Result
    from jaxflood.output.sensitivity import Sensitivity
    from jaxflood.readers.synthetic.floods import synthesise
    from jaxflood.summary.summary import Summary

__version__ = "0.1.0"

__all__ = [
    "Allocation",
    "Comparison",
    "InputError",
    "Model",
    "Pricing",
    "Result",
    "Sensitivity",
    "Summary",
    "Terms",
    "Treaty",
    "Verification",
    "allocate",
    "beta_terms",
    "bounds",
    "compare",
    "depth_terms",
    "derivatives",
    "estimate_level",
    "extract",
    "f_k",
    "lambertw",
    "load",
    "price",
    "rank_levels",
    "return_levels",
    "sample_years",
    "sensitivity",
    "summarise",
    "synthesise",
    "tail_bounds",
    "verify",
    "wrightomega",
]

# Names are imported on first use, so that `jaxflood --help` does not wait for JAX.
_HOMES = {
    "analyses.allocation.allocate": ["allocate"],
    "analyses.comparison": ["compare"],
    "output.comparison": ["Comparison"],
    "analyses.extraction": ["extract"],
    "analyses.levels": ["return_levels"],
    "analyses.loading": ["load", "summarise"],
    "analyses.pricing": ["price"],
    "output.pricing": ["Pricing"],
    "analyses.sensitivity.study": ["sensitivity"],
    "analyses.verification": ["Verification", "verify"],
    "model.model": ["Model"],
    "summary.summary": ["Summary"],
    "output.result": ["Result"],
    "output.allocation": ["Allocation"],
    "output.sensitivity": ["Sensitivity"],
    "losses.beta.terms": ["beta_terms"],
    "losses.depths": ["depth_terms"],
    "numerics.special": ["f_k", "lambertw", "wrightomega"],
    "losses.terms": ["Terms"],
    "readers.synthetic.floods": ["synthesise"],
    "engines.pure.enclosing": ["sample_years", "tail_bounds"],
    "engines.pure.levels": ["estimate_level", "rank_levels"],
    "financial.treaties": ["Treaty"],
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
