"""The moments and draws of uncorrelated Oasis losses, against quadrature and closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from jaxflood.losses.oasis import moments
from jaxflood.readers.oasis.load import load_oasis
from jaxflood.readers.oasis.streaming import kinds, stream
from scripts.oasis_models import FEATURES, GROUPED, UNCERTAIN, Item, Run, functions, quadratic
from tests.readers.oasis.reference import expected_terms, rows_of


def load(run, folder):
    return load_oasis(run.write(folder), ignore_correlation=True)


def assert_matches_quadrature(run, folder):
    rows = rows_of(load(run, folder))
    for event, period in set(run.occurrence):
        for group in {item.group for item in run.items}:
            ours = rows.get((str(period), str(event), str(group)))
            expected = expected_terms(run, event, group) if event in run.events else None
            if expected is None:
                assert ours is None
                continue
            # The files hold float32, and the reference takes the model as it was typed.
            sd = abs(expected.variance) ** 0.5
            high = expected.high
            size = np.array([1, sd, sd**2, sd**3, sd**4, high, high, 1])
            np.testing.assert_array_less(abs(np.subtract(ours, expected)), 1e-5 * size + 1e-9)


@pytest.mark.parametrize("name", FEATURES)
def test_terms_match_quadrature(name, tmp_path):
    assert_matches_quadrature(FEATURES[name], tmp_path)


def test_support_holds_when_bins_are_out_of_order(tmp_path):
    bins = [(0.3, 0.3, 0.3, 1), (0.5, 0.9, 0.7, 1), (0, 0.1, 0.05, 1), *[(0.2, 0.6, 0.4, 1)] * 2]
    rows = functions([(1 / 2, 1 / 4, 1 / 8, 1 / 8)] * 3, [(1 / 8, 1 / 2, 1 / 4, 0, 1 / 8)] * 3)
    assert_matches_quadrature(Run(items=GROUPED, bins=bins, vulnerability=rows), tmp_path)


@pytest.mark.parametrize("x", [11 / 32, 3 / 8, 1 / 2, 21 / 32])
def test_quadratic_bin_has_its_closed_form_moments(x, tmp_path):
    run = Run(bins=quadratic(x), vulnerability=functions(*[[(0, 1)] * 3] * 2))
    term = rows_of(load(run, tmp_path))["1", "1", "7"]
    assert term.mean == pytest.approx(250 * x, rel=1e-9)
    assert term.variance == pytest.approx(250**2 * (x - 1 / 6 - x * x), rel=1e-9)


def test_narrow_bin_far_from_zero_loses_no_digits(tmp_path):
    width = 2.0**-20
    bins = [(0.75, 0.75 + width, 0.75 + width / 2, 1)]
    run = Run(values=[2.0**40] * 3, bins=bins, vulnerability=functions(*[[(1,)] * 3] * 2))
    term = rows_of(load(run, tmp_path))["1", "1", "7"]
    assert term.variance == pytest.approx(2.0**40 / 12, rel=1e-8)
    assert term.fourth == pytest.approx(2.0**80 / 80, rel=1e-8)


def test_fixed_loss_has_no_spread(tmp_path):
    certain = functions(*[[(0, 0, 0, 0, 1)] * 3] * 2)
    run = Run(items=GROUPED, footprint=UNCERTAIN, vulnerability=certain)
    term = rows_of(load(run, tmp_path))["1", "1", "7"]
    assert term.low == term.mean == term.high == pytest.approx(4500)
    assert term.variance == term.third == term.fourth == term.chance == 0


@pytest.mark.parametrize("name", FEATURES)
def test_simulation_agrees_with_terms(name, tmp_path):
    rng = np.random.default_rng(1)
    n = 20_000
    for batch in load(FEATURES[name], tmp_path).batches():
        terms = batch.losses.terms()
        rows = len(batch.cell)
        draws = batch.losses.simulate(rng, np.arange(rows)[::-1], rows + 1, n)
        assert not draws[-1].any()
        draws = draws[-2::-1].T
        assert np.all((terms.low * (1 - 1e-12) <= draws) & (draws <= terms.high * (1 + 1e-12)))
        for power, moment in enumerate([0, terms.variance, terms.third, terms.fourth], 1):
            values = (draws - terms.mean) ** power
            assert np.all(abs(values.mean(0) - moment) <= 4.5 * values.std(0) / n**0.5 + 1e-9)


def test_simulated_rows_add_up_independently(tmp_path):
    (batch,) = load(FEATURES["hazard uncertainty"], tmp_path).batches()
    terms = batch.losses.terms()
    rng = np.random.default_rng(2)
    totals = batch.losses.simulate(rng, batch.cell, len(batch.cells), 40_000)
    np.testing.assert_allclose(totals.mean(1), np.bincount(batch.cell, terms.mean), rtol=0.03)
    np.testing.assert_allclose(totals.var(1), np.bincount(batch.cell, terms.variance), rtol=0.04)


def test_shift_scales_every_loss(tmp_path):
    (batch,) = load(Run(), tmp_path).batches()
    shifted = batch.losses.shifted(0.25)
    np.testing.assert_allclose(shifted.terms(), batch.losses.terms().scaled(1.25))
    before, after = (
        losses.simulate(np.random.default_rng(3), batch.cell, len(batch.cells), 50)
        for losses in (batch.losses, shifted)
    )
    np.testing.assert_allclose(after, 1.25 * before)


def test_each_occurrence_is_a_cell(tmp_path):
    rows = rows_of(load(FEATURES["repeated events"], tmp_path))
    cells = {("1", "1"), ("1", "1#2"), ("3", "1"), ("3", "2"), ("5", "3")}
    assert {key[:2] for key in rows} == cells
    assert rows["1", "1", "7"] == rows["1", "1#2", "7"] == rows["3", "1", "7"]


def test_portfolio_counts_a_coverage_once_in_a_group(tmp_path):
    items = [Item(1, 1, 1, 30, 30), Item(1, 2, 1, 30, 30), Item(2, 1, 2, 4, 4), Item(3, 1, 1, 4, 4)]
    groups = load(Run(items=items), tmp_path).portfolio
    assert groups["risk_id", "value", "areaperil_id"].rows() == [("4", 2900, 1), ("30", 1000, None)]


@pytest.mark.parametrize(
    "change",
    [{"occurrence": []}, {"events": []}, {"footprint": [(1, 9, 1, 1)]}, {"values": [0, 0, 0]}],
)
@pytest.mark.parametrize("form", ["binary", "csv"])
def test_run_without_losses_has_no_rows(change, form, tmp_path):
    model = load_oasis(Run(form=form, **change).write(tmp_path), years=5)
    assert (model.years, len(model.portfolio), rows_of(model)) == (5, 3, {})


def test_small_pickled_parts_give_the_same_rows(tmp_path, monkeypatch):
    rng = np.random.default_rng(4)
    fields = rng.integers(1, [3, 3, 30, 3], (60, 4)).tolist()
    items = [Item(i, a, v, g, 3 * g + h) for i, (a, v, g, h) in enumerate(fields, 1)]
    run = Run(items=items, values=rng.integers(1, 4, 60).tolist(), footprint=UNCERTAIN)
    assert_matches_quadrature(replace(run, occurrence=[(2, 1)]), tmp_path)
    whole = rows_of(load(run, tmp_path))
    monkeypatch.setattr(stream, "PART_ROWS", 20)
    monkeypatch.setattr(stream, "BATCH_ROWS", 8)
    monkeypatch.setattr(kinds, "MAX_KIND", 2)
    monkeypatch.setattr(moments, "WORK", 1)
    model = load(run, tmp_path)
    assert len(model.parts) == 3
    assert max(len(batch.cell) for batch in model.batches()) < 8 + 2
    pieces = rows_of(replace(model, parts=pickle.loads(pickle.dumps(model.parts))))
    assert pieces.keys() == whole.keys()
    np.testing.assert_allclose([pieces[key] for key in whole], list(whole.values()), atol=1e-12)


@pytest.mark.parametrize("name", ["piwind-10", "piwind-full"])
def test_piwind_yearly_moments(name, shared):
    run = shared / "oasis" / name
    model = load_oasis(run, ignore_correlation=True)
    sums = np.zeros((3, model.years))
    for batch in model.batches():
        terms = batch.losses.terms()
        year = batch.cells["year"].cast(int).to_numpy()[batch.cell] - 1
        sums += [
            np.bincount(year, x, model.years) for x in (terms.mean, terms.variance, terms.high)
        ]
    exact = np.genfromtxt(run / "reference/period_exact.csv", delimiter=",", names=True)
    np.testing.assert_allclose(sums[0], exact["mean"], rtol=1e-5)
    np.testing.assert_allclose(sums[1] ** 0.5, exact["sd"], rtol=1e-5)
    np.testing.assert_allclose(sums[2], exact["upper_bound"], rtol=1e-5)
