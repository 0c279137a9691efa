"""Correlation, caps and amplification, against a plain simulation of Oasis's rules."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from jaxflood.errors import InputError
from jaxflood.losses.terms import Terms
from jaxflood.readers.oasis.load import load_oasis
from scripts.oasis_models import CAPPED, DEPENDENCE, OTHERS, PERILS, Item, Run, changed, functions
from tests.readers.oasis.reference import rows_of, sample

N = 30_000


def assert_describes(term, draws):
    """Five standard errors, and room for an outcome too rare to have been drawn."""
    slack = 1e-6 * term.high
    assert term.low - slack <= draws.min() <= draws.max() <= term.high + slack
    power = np.ones(len(draws))
    for k, moment in enumerate([0, term.variance, term.third, term.fourth], 1):
        power = power * (draws - term.mean)
        unseen = 5 * (term.high - term.low) ** k / len(draws) + slack**k
        assert abs(power.mean() - moment) <= 5 * power.std() / len(draws) ** 0.5 + unseen
    claims = draws > term.low + slack / 1000
    assert abs(claims.mean() - term.chance) <= 5 * (claims.std() / N**0.5 + 1 / N)


def sites_of(run, model, batch):
    """For each row, its event and which items it holds."""
    site = np.array([run.sites.get(item.group, item.group) for item in run.items])
    events = batch.cells["event"][batch.cell]
    risks = model.portfolio["risk_id"][batch.risk]
    return [(int(event), site == int(risk)) for event, risk in zip(events, risks, strict=True)]


def normals(rng):
    return defaultdict(lambda: rng.standard_normal(N))


@pytest.mark.parametrize("name", DEPENDENCE)
def test_marginal_and_conditional_terms(name, tmp_path):
    run = DEPENDENCE[name]
    rng = np.random.default_rng(1)
    model = load_oasis(run.write(tmp_path))
    free = {event: sample(run, event, normals(rng), rng, N) for event in (1, 2, 3)}
    # At nodes that every grid has, and a different one for each factor.
    z = {peril: [1.5, 0.0, -1.5][peril % 3] for peril in range(1, 6)}
    given = {event: sample(run, event, z, rng, N) for event in free}
    unseen = {event: losses.any(axis=1) for event, losses in free.items()}
    for batch in model.batches():
        sites = sites_of(run, model, batch)
        for (event, items), *term in zip(sites, *batch.losses.terms(), strict=True):
            assert_describes(Terms(*term), free[event][items].sum(axis=0))
            unseen[event] &= ~items
        pieces = list(batch.losses.conditional())
        assert sorted(row for piece in pieces for row in piece.rows) == list(range(len(sites)))
        for axes, rows, cases, sizes, terms in pieces:
            at = [axis.z.round(9).tolist().index(z[axis.factor]) for axis in axes]
            node = np.ravel_multi_index(at, [axis.nodes for axis in axes]) if axes else 0
            for row, case, size in zip(rows, cases, sizes, strict=True):
                event, items = sites[row]
                term = Terms._make(field[case, node] for field in terms)
                assert_describes(term.scaled(size), given[event][items].sum(axis=0))
    assert not np.any(list(unseen.values()))


@pytest.mark.parametrize("name", DEPENDENCE)
def test_drawn_events(name, tmp_path):
    run = DEPENDENCE[name]
    rng = np.random.default_rng(2)
    model = load_oasis(run.write(tmp_path))
    z = normals(rng)
    totals = defaultdict(float)
    for batch in model.batches():
        cells = len(batch.cells)
        factors = {factor: np.tile(z[factor], (cells, 1)) for factor in model.factors}
        drawn = batch.losses.simulate(rng, batch.cell, cells, N, factors)
        for event, total in zip(batch.cells["event"], drawn, strict=True):
            totals[int(event)] += total
    for event, ours in totals.items():
        theirs = sample(run, event, z, rng, N).sum(axis=0)
        for gap in (ours - theirs, ours**2 - theirs**2, (ours - theirs) * z[1]):
            assert abs(gap.mean()) <= 5 * gap.std() / N**0.5


@pytest.mark.parametrize("rho", [0.125, 0.75, 63 / 64])
@pytest.mark.parametrize("rule", [1, 2, 3])
def test_two_total_losses_on_one_coverage_are_a_bivariate_normal_tail(rule, rho, tmp_path):
    items = [Item(1, 1, 1, 1, 1, rho), Item(1, 1, 2, 2, 2, rho)]
    rows = functions([(3 / 4, 0, 0, 0, 1 / 4)] * 3, [(7 / 8, 0, 0, 0, 1 / 8)] * 3)
    model = load_oasis(Run(items, vulnerability=rows).write(tmp_path), allocation_rule=rule)
    edges = norm.ppf([3 / 4, 7 / 8])
    p = 1 - multivariate_normal(cov=[[1, rho], [rho, 1]], abseps=1e-10, seed=1).cdf(edges)
    term = rows_of(model)["1", "1", "1"]
    assert (term.low, term.high) == (0, 1000)
    expected = [1000 * p, 1e6 * p * (1 - p), p]
    np.testing.assert_allclose([term.mean, term.variance, term.chance], expected, rtol=1e-6)

    ((axis,), _, case, size, terms) = next(next(model.batches()).losses.conditional())
    spared = norm.cdf((edges[:, None] - rho**0.5 * axis.z) / (1 - rho) ** 0.5).prod(axis=0)
    np.testing.assert_allclose(terms.mean[case[0]] * size[0], 1000 * (1 - spared), atol=1e-7)


def test_perfect_correlation_leaves_nothing_to_chance(tmp_path):
    model = load_oasis(OTHERS["perfect correlation"].write(tmp_path))
    ((axis,), _, case, size, terms) = next(next(model.batches()).losses.conditional())
    term = Terms(*(field[case[0]] for field in terms)).scaled(size[0])
    quantiles = np.interp(norm.cdf(axis.z), [0.6, 0.9, 1], [0, 200, 500])
    np.testing.assert_allclose(term.mean, quantiles, atol=0.005 * 1000)  # the documented accuracy
    assert term.variance.max() < (0.005 * 1000) ** 2


def test_many_mixes_of_value_agree_with_each_site_alone(tmp_path):
    """Past a few mixes, a site's cumulants are interpolated in its coverages' values."""
    values = np.random.default_rng(3).integers(1, 1000, 60).tolist()
    items = [
        item._replace(
            coverage=2 * i + item.coverage,
            group=2 * i + item.group,
            hazard_group=2 * i + item.group,
        )
        for i in range(30)
        for item in PERILS[:4]
    ]
    run = Run(items, values, rule=1)
    whole = rows_of(load_oasis(run.write(tmp_path)))
    for i in (0, 17):
        alone = rows_of(load_oasis(replace(run, items=items[4 * i : 4 * i + 4]).write(tmp_path)))
        np.testing.assert_allclose([whole[key] for key in alone], list(alone.values()), rtol=1e-9)


def test_a_segment_is_drawn_without_the_factors_of_other_segments(tmp_path):
    items = [Item(1, 1, 1, 7, 7, 0.5, peril=1), Item(2, 1, 2, 8, 8, 0.5, peril=2)]
    (batch,) = load_oasis(Run(items=items).write(tmp_path)).batches()
    part = batch.take(batch.risk == 0)
    rng = np.random.default_rng(0)
    factors = {1: rng.standard_normal((len(part.cells), N))}
    simulated = part.losses.simulate(rng, part.cell, len(part.cells), N, factors)[part.cell]
    for draws, *term in zip(simulated, *part.losses.terms(), strict=True):
        assert_describes(Terms(*term), draws)


def test_some_rows_keep_their_terms(tmp_path):
    losses = max((b.losses for b in load_oasis(CAPPED.write(tmp_path)).batches()), key=row_count)
    rows = np.array([2, 0])
    np.testing.assert_array_equal(losses.take(rows).terms(), np.array(losses.terms())[:, rows])
    np.testing.assert_allclose(means(losses.take(rows))[0], means(losses)[2], rtol=1e-12)
    np.testing.assert_allclose(means(losses.shifted(0.5))[0], 1.5 * means(losses)[0], rtol=1e-12)


def row_count(losses):
    return len(losses.terms().mean)


def means(losses):
    return {
        row: size * piece.terms.mean[case]
        for piece in losses.conditional()
        for row, case, size in zip(piece.rows, piece.case, piece.size, strict=True)
    }


def test_piwind_keeps_its_mean_under_correlation_and_its_value_under_a_cap(shared):
    folder = shared / "oasis/piwind-10"
    plain, tied, capped = (
        rows_of(load_oasis(folder, **options))
        for options in ({"ignore_correlation": True}, {}, {"allocation_rule": 1})
    )
    assert plain == tied
    highs = defaultdict(float)
    for (year, event, _), term in capped.items():
        highs[year, event] += term.high
    assert max(highs.values()) == pytest.approx(3_400_000)


FOUR = [Item(1, 1, 1, i, i, 0.3, peril=i) for i in range(1, 5)]


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (Run(changed(PERILS, damage_correlation=[1.5])), "damage_correlation_value is 1.5"),
        (Run(changed(PERILS, hazard_correlation=[-0.5])), "hazard_correlation_value is -0.5"),
        (Run(changed(PERILS, peril=[0])), "peril_correlation_group 0"),
        (Run(FOUR, rule=1), "groups 1, 2, 3, 4, and the limit is 3"),
        (replace(CAPPED, bins=[*Run.bins[:4], (2, 2, 2, 1)], rule=3), "rule 3 makes more damage"),
        (Run([Item(1, 1, 1, i, i) for i in range(30)], rule=1), "joins 30 groups"),
    ],
)
def test_refusal(run, words, tmp_path):
    with pytest.raises(InputError, match=words):
        rows_of(load_oasis(run.write(tmp_path)))
