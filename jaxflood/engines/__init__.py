"""The engines. Each takes one `Request`, and returns one `Solution`. Start at `choose.py`."""

# The class behind each value of `method`. They are named, so that `--help` need not import JAX.
BOUNDING = {  # these work from the bounds, so they can also serve a sensitivity study
    "analytic": "jaxflood.engines.analytic.engine:Analytic",
    "direct": "jaxflood.engines.sampling.direct:Direct",
    "sir": "jaxflood.engines.sampling.sir:Sir",
}
METHODS = {
    **BOUNDING,
    "standard": "jaxflood.engines.monte_carlo:MonteCarlo",
}
