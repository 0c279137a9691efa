"""The sums at the nodes of a factor, and between them, against exact integrals."""

import jax
import jax.export
import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import jaxflood as jf
from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.losses import claim_quadrature, copula, node_integrals
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.copula import Correlated
from jaxflood.losses.factors import Axis
from jaxflood.losses.insured import Insured
from jaxflood.model import memory
from jaxflood.numerics.beta_tail import GREATEST_SIZE, LEAST_SHAPE, beta_tail
from jaxflood.numerics.settings import own_settings
from jaxflood.summary import nodes
from jaxflood.summary.blocks import ESTIMATE_FIELDS, Block, conditioned
from jaxflood.summary.moments import RULES, Moments
from jaxflood.summary.node_memory import within_memory

# The flood chance, and the damage ratio's mean and spread. The last two are beyond `beta_tail`.
LAWS = np.array(
    [
        [0.9, 0.3, 0.15],
        [0.5, 0.3, 0.03],
        [0.01, 0.05, 0.3],
        [1.0, 0.6, 0.1],
        [0.3, 0.8, 0.7],
        [0.9, 0.5, 0.001],
        [0.2, 0.01, 0.6],
    ]
)
ONES = np.ones(len(LAWS))
GROSS = BetaLosses(LAWS[:, 0], ONES, ONES, damage_mean=LAWS[:, 1], spread=LAWS[:, 2])
LAYERS = {"ground-up": Rule(limit=1.0), "layer": Rule(deductible=0.05, limit=0.2, share=0.5)}


def model(layer):
    return GROSS if layer == "ground-up" else Insured(GROSS, Tiers([LAYERS[layer]]))


def exact(layer, rho, z):
    """Each row's mean and variance at each z, by the midpoint rule on a fine grid."""
    rule = LAYERS[layer]
    u = (np.arange(1500) + 0.5) / 1500 * np.pi / 2
    y = rule.limit * np.sin(u) ** 2
    dy = np.sin(2 * u) * rule.limit / np.sin(2 * u).sum()
    p, mu, spread = LAWS.T[..., None]
    size = 1 / spread - 1
    score = special.ndtri(p * stats.beta.sf(rule.deductible + y, mu * size, (1 - mu) * size))
    g = special.ndtr((score[:, None] + rho**0.5 * z[:, None]) / (1 - rho) ** 0.5)
    mean = g @ dy
    return rule.share * mean, rule.share**2 * (g @ (2 * y * dy) - mean**2)


@jax.jit
def means_at(block, z):
    nothing = Moments._make(field[:, 0] * 0 for field in block.sums)
    sums_at = conditioned(nothing, (block,), ESTIMATE_FIELDS)
    return jax.vmap(lambda factor: sums_at(lambda *_: factor * ONES).mean)(z)


def test_the_beta_tail_is_scipys_at_both_ends():
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.uniform(np.log(LEAST_SHAPE), np.log(GREATEST_SIZE / 2), (2, 500)))
    x = stats.beta.ppf(special.ndtr(np.linspace(-5, 5, 21))[:, None], a, b).clip(1e-9, 1 - 1e-9)
    with own_settings():
        tail = np.asarray(jax.jit(beta_tail)(a, b, x))
    np.testing.assert_allclose(tail, stats.beta.sf(x, a, b), rtol=2e-3)
    np.testing.assert_allclose(1 - tail, stats.beta.cdf(x, a, b), rtol=2e-3)


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("rho", [0.2, 0.7, 0.999])
def test_a_rows_moments_at_the_nodes_are_the_integrals(layer, rho):
    losses = Correlated(model(layer), rho)
    some = slice(losses.axis.nodes // 4, losses.axis.nodes * 4 // 5, losses.axis.nodes // 50 + 1)
    mean, variance = exact(layer, rho, losses.axis.z[some])
    sd = np.sqrt(losses.terms().variance)[:, None] + np.sqrt(variance.clip(0))
    seen = []
    for piece in losses.conditional():
        rows = piece.rows
        assert (abs(piece.terms.mean[:, some] - mean[rows]) <= 5e-3 * sd[rows]).all()
        assert (abs(piece.terms.variance[:, some] - variance[rows]) <= 5e-3 * sd[rows] ** 2).all()
        seen.extend(rows)
    assert sorted(seen) == list(range(len(LAWS)))


@pytest.mark.parametrize("cells", [5, 5000])
def test_the_device_sums_cells_as_the_host_does(cells):
    rng = np.random.default_rng(1)
    losses = Correlated(GROSS.take(rng.integers(len(LAWS), size=9000)), 0.2)
    cell = 2 * rng.integers(cells, size=9000)
    expected = np.zeros((len(RULES), 2 * cells, 8))
    for piece in losses.conditional():
        pairs = nodes.NodeSums(piece, cell[piece.rows])
        for total, field, rule in zip(expected, pairs.sums(), RULES.values(), strict=True):
            rule.ufunc.at(total, pairs.groups, field)
    present, sums = nodes.sums_on_device(losses, cell)
    np.testing.assert_array_equal(present, np.unique(cell))
    np.testing.assert_allclose(sums, expected[:, present], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("rho", [0.2, 0.7])
def test_the_mean_between_nodes_is_right_even_where_it_levels_off(layer, rho):
    """It is the exact mean at a factor within 0.015, or else within 2e-5 of the greatest loss."""
    losses = Correlated(model(layer), rho)
    rows, sums = nodes.sums_on_device(losses, np.arange(len(LAWS)))
    block = Block(axes=(losses.axis,), sums=Moments._make(sums), loss=rows, event=rows)
    z = np.linspace(-1, 3.5, 31)

    with own_settings():
        mean = np.asarray(means_at(block, z)).T
    slack = 2e-5 * losses.terms().high[:, None]
    assert (exact(layer, rho, z - 0.015)[0] - slack <= mean).all()
    assert (mean <= exact(layer, rho, z + 0.015)[0] + slack).all()


def test_the_mean_between_nodes_keeps_its_gradient_when_compiled():
    axis = Axis(factor=0, nodes=15)
    share = np.tile(special.ndtr(axis.z / 2 - 1), (12, 1))
    ones = Moments._make(np.ones((len(RULES), *share.shape)))
    z = np.linspace(-1, 3, 12)

    def total(factor):
        sums = ones._replace(mean=factor * share, low=0 * share)
        block = Block(axes=(axis,), sums=sums, loss=np.arange(12), event=np.arange(12))
        nothing = Moments._make(np.zeros((len(RULES), 12)))
        return conditioned(nothing, (block,), ESTIMATE_FIELDS)(lambda *_: z).mean.sum()

    with own_settings():
        slope = float(jax.jit(jax.grad(total))(1.0))
    assert slope == pytest.approx(special.ndtr(z / 2 - 1).sum(), rel=1e-3)


@pytest.mark.parametrize("saved_with_15_nodes", [False, True])
def test_a_likely_flood_has_its_exact_level(saved_with_15_nodes, monkeypatch, tmp_path):
    """Of a million subrisks, the share that floods is G(0.9, z) but for 5e-4 at most."""
    years = 100
    rows = pl.DataFrame({"year": np.arange(years)}).with_columns(
        event_id="year", risk_id="year", value=1.0, subrisks=10**6, probability=0.9
    )
    rows = rows.with_columns(damage_mean=1.0, damage_sd=0.0)
    with monkeypatch.context() as patch:
        if saved_with_15_nodes:
            patch.setattr(copula, "axes_for", lambda _: (Axis(copula.FACTOR, 15),))
        jf.summarise(jf.load(rows, years=years, correlation=0.7)).save(tmp_path / "sums.parquet")
    result = jf.return_levels(jf.load(tmp_path / "sums.parquet"), return_periods=[1.25, 2, 5])

    z = np.linspace(-6, 6, 2001)
    share = special.ndtr((special.ndtri(0.9) + 0.7**0.5 * z) / 0.3**0.5)
    for row in result.levels:
        rank = round(years / row["return_period"])
        density = stats.beta.pdf(special.ndtr(-z), rank, years + 1 - rank) * stats.norm.pdf(z)
        level = np.average(share, weights=density)
        error = np.sqrt(np.average((share - level) ** 2, weights=density) / 1000)
        assert row["estimate"] == pytest.approx(level, abs=4 * error)


def test_the_kernels_lower_for_cuda_and_never_call_the_host(monkeypatch):
    lowered = {}

    def exporting(kernel):
        def run(*args, **kwargs):
            if kernel not in lowered:
                lowered[kernel] = jax.export.export(kernel, platforms=["cuda"])(*args, **kwargs)
            return kernel(*args, **kwargs)

        return run

    for module in (claim_quadrature, node_integrals, nodes):
        monkeypatch.setattr(module, "cached", exporting)
    nodes.sums_on_device(Correlated(GROSS, 0.2), np.arange(len(LAWS)))
    assert len(lowered) == 5
    assert not any("callback" in exported.mlir_module() for exported in lowered.values())


@pytest.mark.parametrize(("events", "rho"), [(100_000, 0.7), (230_000, 0.7), (32_000, 0.99)])
def test_what_the_release_ran_in_five_gigabytes_is_let_through(events, rho, monkeypatch):
    monkeypatch.setattr(memory, "_machine_bytes", lambda: 16e9)
    event = np.arange(events)
    rows = pl.DataFrame({"year": event % 100, "event_id": event, "mean_loss": 9.0, "sd_loss": 3.0})
    loaded = jf.load(rows.with_columns(max_loss=100.0), years=100, correlation=rho)
    assert sum(len(batch.cell) for batch in within_memory(loaded).batches()) == events


def test_too_many_events_for_their_nodes_are_refused_with_the_amount(monkeypatch):
    event = np.arange(100_000)
    rows = pl.DataFrame({"year": event % 100, "event_id": event, "mean_loss": 9.0, "sd_loss": 3.0})
    rows = rows.with_columns(max_loss=100.0)
    with pytest.raises(jf.InputError, match=r"100,000 events.* 27\.6 GB.*JAXFLOOD_MEMORY_GB=28"):
        jf.summarise(jf.load(rows, years=100, correlation=0.99))

    few = jf.load(rows.head(1000), years=100, correlation=0.2)
    assert jf.summarise(few).aal == pytest.approx(90)
    for limit, message in {"0.501": "past the limit of 0.501 GB", "lots": "not 'lots'"}.items():
        monkeypatch.setenv("JAXFLOOD_MEMORY_GB", limit)
        with pytest.raises(jf.InputError, match=message):
            jf.summarise(few)
