"""Whose loss a run is of."""

from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.options import PERSPECTIVES, Options, choice
from jaxflood.readers.oed.reinsurance import Reinsurance
from jaxflood.summary.summary import Summary


def in_perspective(
    source: Model | Summary, perspective: str | None, treaties: bool
) -> tuple[Model | Summary, str]:
    """The source to run, and the perspective's name."""
    stripped = source.basis.terms_ignored
    usual = "net" if treaties else "ground-up" if stripped else "insured"
    name = usual if perspective is None else choice("perspective", perspective, PERSPECTIVES)
    if name in ("net", "ceded") and not treaties:
        raise InputError(f"The {name} perspective needs treaties. Give them with --reinsurance.")
    if name == "insured" and stripped:
        raise InputError(
            "The insured perspective cannot go with --ground-up, nor with a summary made with it."
        )
    if name == "ground-up" and source.basis.as_given:
        raise InputError("A loss table's losses stand as they are. Leave out --perspective.")
    if name != "ground-up" or not source.net:
        return source, name
    if not isinstance(source, Model) or source.ground_up is None:
        raise InputError(
            "The input is net of deductibles and limits. Load or summarise it with --ground-up."
        )
    return source.ground_up(), name


def check_treaties(cover: Reinsurance, source: Model | Summary, options: Options) -> None:
    """Refuse, before any row is read, what the treaties cannot give."""
    programme, name = cover.programme, cover.table.name
    if programme.by_event and not source.has_events:
        raise InputError(
            f"{name} has terms for each occurrence, but the input has no event_id column. "
            "Add one, or name it with --column event_id=HEADER."
        )
    if programme.by_year and options.curve == "oep" and options.perspective in ("net", "ceded"):
        raise InputError(
            f"{name} has aggregate terms or counted reinstatements, so the {options.perspective} "
            "OEP depends on the order of events. Use --curve aep, or --perspective insured."
        )
