"""Distributions that stand in for an unknown one: two that enclose it, and an estimate."""

_CHERNOFF = "jaxflood.laws.paper:Chernoff"

# Each bound's class, from the tightest. They are named, so that `--help` need not import JAX.
BOUNDS = {
    "sharp": "jaxflood.laws.sharp:Sharp",
    "b1": _CHERNOFF,
    "b2": _CHERNOFF,
    "b3": _CHERNOFF,
    "bennett": _CHERNOFF,
    "bernstein": _CHERNOFF,
    "hoeffding": _CHERNOFF,
}
