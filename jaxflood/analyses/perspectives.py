"""Whose loss a run is of: ground-up, insured, net or ceded."""

from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.source import Basis
from jaxflood.options import PERSPECTIVES, REINSURED, choice
from jaxflood.summary.summary import Summary


def perspective_of(
    basis: Basis, asked: str | None, *, has_treaties: bool, has_own_treaties: bool = False
) -> str:
    """The one that was asked for, if the input can give it; or else the last that it can.

    The input's own treaties apply only if they are asked for.
    """
    if asked is None:
        if has_treaties:
            return "net"
        asked = "ground-up" if basis.terms_ignored else "insured"
    name = choice("perspective", asked, PERSPECTIVES)
    if name in REINSURED and not (has_treaties or has_own_treaties):
        message = f"The {name} perspective needs treaties. Give them with --reinsurance."
        if basis.terms_ignored:
            message += " For an Oasis run's own, give the run itself, without --ground-up."
        raise InputError(message)
    if name == "insured" and basis.terms_ignored:
        raise InputError(
            "The insured perspective cannot go with --ground-up, nor with a summary of the "
            "ground-up loss. For the insured loss, give the input itself to run, with its terms."
        )
    if name == "ground-up" and basis.as_given:
        raise InputError("A loss table's losses stand as they are. Leave out --perspective.")
    return name


def in_perspective(source: Model | Summary, perspective: str) -> Model | Summary:
    """For the ground-up loss, the input is loaded again without its deductibles and limits."""
    if perspective != "ground-up" or not source.basis.has_terms:
        return source
    if not isinstance(source, Model) or source.ground_up is None:
        raise InputError(
            "The input is after deductibles and limits. Load or summarise it with --ground-up."
        )
    return source.ground_up()
