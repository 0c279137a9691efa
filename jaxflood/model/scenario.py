"""A scenario: one way in which a model may be wrong, or may change."""

from typing import NamedTuple


class Scenario(NamedTuple):
    name: str
    shift: float = 0.0
    """The share by which every mean damage ratio moves."""
    coin: bool = False
    """Whether each risk moves up or down at random."""
    depth_shift: float = 0.0
    correlation: float | None = None
    """In place of the model's own."""
    drop: str | None = None
    """What is left out, as COLUMN=VALUE."""
    reweight: str | None = None
    """The name of the table of other weights or rates."""
