"""What a run's scripts and settings say is applied as Oasis applies it, or named."""

from dataclasses import replace

import numpy as np
import pytest

from jaxflood.errors import InputError
from jaxflood.readers.oasis.load import load_oasis
from scripts.oasis_models import (
    AGGREGATES,
    CAPPED,
    FEATURES,
    FRAIL,
    GAINS,
    KEYS,
    STURDY,
    UNCERTAIN,
    Item,
    Run,
    changed,
    functions,
    pack,
)
from tests.readers.oasis.reference import rows_of

SETTINGS, SCRIPT = "analysis_settings.json", "run_kernel.sh"
# The shape of the scripts that Oasis writes.
KERNEL = """#!/bin/bash
proc_list="evepy modelpy gulpy fmpy gulmc summarypy plapy"  # it's not `gulcalc | plapy`
( summarypy -t gul -1 fifo/gul_S1_summary_P1 < fifo/gul_P1 ) 2>> $LOG_DIR/stderror.err &
( ( evepy -R 1 2 | {0} -S10 -L0 | tee fifo/gul_P1 | fmpy -a2 > fifo/il_P1 ) 2>> err ) & pid1=$!
( ( evepy -R 2 2 | \\
    {0} -S10 -L0 > fifo/gul_P2 ) 2>> $LOG_DIR/stderror.err ) & pid2=$!
"""
BOTH_KEYS = {"input/keys.csv": KEYS + "2,WSS,1,2,1\n"}


@pytest.fixture
def load(tmp_path_factory):
    def load(run, files=(), **options):
        run = replace(run, files={**run.files, **dict(files)})
        return load_oasis(run.write(tmp_path_factory.mktemp("run")), **options)

    return load


def one_item(*damage, footprint=((1, 1, 1, 1),), **fields):
    """A value of 1000, and the chance of each damage bin at each intensity."""
    return Run(
        [Item(1, 1, 1, 1, 1)], vulnerability=functions(damage), footprint=footprint, **fields
    )


def term(model):
    return rows_of(model)["1", "1", "1"]


def assert_same(one, other):
    one, other = rows_of(one), rows_of(other)
    assert one.keys() == other.keys()
    np.testing.assert_allclose([one[key] for key in other], list(other.values()), rtol=1e-5)


def computation(**settings):
    return {f"input/{SETTINGS}": {"computation_settings": settings}}


@pytest.mark.parametrize(
    "files",
    [
        {SCRIPT: KERNEL.format("gulmc --random-generator=2 --model-df-engine='a.b' -a2")},
        {"run_ktools.sh": KERNEL.format("/opt/bin/gulmc -a 2").replace("\n", "\r\n")},
        {"run_analysis.sh": KERNEL.format("gulmc -a2")},
        {f"{i}.run_analysis.sh": KERNEL.format("gulmc -a2") for i in (1, 12)},
        computation(kernel_alloc_rule_gul=2),
        computation(ktools_alloc_rule_gul=2) | {SCRIPT: KERNEL.format("gulmc")},
    ],
)
def test_allocation_rule_comes_from_the_run_unless_given(files, load):
    plain = replace(CAPPED, rule=None, footprint=Run.footprint)
    model = load(plain, files)
    assert (model.warnings, model.basis.omitted) == ((), ())
    assert rows_of(model) == rows_of(load(plain, allocation_rule=2)) != rows_of(load(plain))
    assert rows_of(load(plain, files, allocation_rule=0)) == rows_of(load(plain))


@pytest.mark.parametrize(
    "files", [{SCRIPT: KERNEL.format("modelpy | gulpy")}, computation(gulmc=False)]
)
def test_gulpy_multiplies_even_an_amount_by_the_value(files, load):
    run = one_item((1,), bins=[(3, 3, 3, 2)])
    assert (term(load(run)).mean, term(load(run, files)).mean) == (3, 3000)


@pytest.mark.parametrize(
    "files",
    [
        {SCRIPT: KERNEL.format("modelpy | gulpy")},
        {SCRIPT: KERNEL.format("gulmc --effective-damageability")},
        computation(gulmc_effective_damageability=True),
    ],
)
def test_effective_damageability_draws_no_intensity(files, load):
    """Two items that are ruined at opposite intensities are then ruined together."""
    ruin = [(1,), (0, 0, 0, 0, 1)]
    run = Run(
        [Item(1, 1, 1, 1, 1), Item(2, 1, 2, 1, 1)],
        values=(500, 500),
        vulnerability=functions(ruin, ruin[::-1]),
        footprint=[(1, 1, 1, 0.5), (1, 1, 2, 0.5)],
    )
    assert (term(load(run)).variance, term(load(run, files)).variance) == (0, 500**2)


@pytest.mark.parametrize("correlations", [True, False])
@pytest.mark.parametrize(
    ("engine", "mean"),
    # A quarter of the probability, on damage from 0 to 0.2. gulmc extends the bin fourfold.
    [("gulmc", 100), ("gulmc --effective-damageability", 400), ("modelpy | gulpy", 25 + 750)],
)
def test_incomplete_footprint(engine, mean, correlations, tmp_path):
    one_item((0, 1), footprint=[(1, 1, 1, 0.25)], engine=engine).write(tmp_path)
    if not correlations:
        (tmp_path / "input/correlations.bin").unlink()
    assert term(load_oasis(tmp_path)).mean == pytest.approx(mean)


def test_nominal_mean_puts_a_bin_at_its_interpolation_point(load):
    (batch,) = load(one_item((1,), bins=[(0, 1, 0.125, 1)])).batches()
    assert batch.losses.nominal() == pytest.approx([125])
    assert batch.losses.terms().mean == pytest.approx([1000 * 138 / 729], rel=1e-6)  # on [0, 4/9]
    assert next(load(Run()).batches()).losses.nominal() is None


def test_nominal_mean_stops_where_a_footprint_above_1_reaches_it(load):
    """gulmc gives 350 for sample -1 of the item that the second event reaches."""
    batches = list(load(FEATURES["hazard sums other than 1"]).batches())
    nominal = np.concatenate([batch.losses.nominal() for batch in batches])
    assert sorted(nominal) == pytest.approx([25.8, 162, 350], rel=1e-6)


def test_nominal_mean_is_capped_after_the_means_are_taken(load):
    run = replace(one_item((0.25, 0, 0, 0, 0.75)), items=[Item(1, 1, 1, i, i) for i in (1, 2)])
    (batch,) = load(run, allocation_rule=1).batches()
    assert (*batch.losses.nominal(), *batch.losses.terms().mean) == pytest.approx((1000, 937.5))


@pytest.mark.parametrize(
    "files",
    [
        {"3.run_analysis.sh": KERNEL.format("gulmc --peril-filter WSS QEQ")},
        {SCRIPT: KERNEL.format("modelpy --peril-filter WSS | gulpy")},
        {f"output/{SETTINGS}": {"peril_filter": ["wss"]}},
        computation(peril_filter=["WSS"]),
        {"input/keys.csv": KEYS.replace("WTC,1,1", "WTC,1,2")},
    ],
)
def test_items_that_the_keys_or_the_filter_leave_out(files, load):
    model = load(Run(), BOTH_KEYS | files)
    assert "2 of the 3 items are left out" in model.warnings[0]
    assert_same(model, load(Run(Run.items[2:])))


def test_aggregate_vulnerability_is_a_mixture_weighted_by_areaperil(load):
    frail, sturdy = (np.array([[*row, 0, 0, 0][:5] for row in x]) for x in (FRAIL, STURDY))
    mixed = functions(0.75 * frail + 0.25 * sturdy, STURDY, (frail + sturdy) / 2)
    by_hand = Run(changed(Run.items, vulnerability=[1, 2, 3]), vulnerability=mixed)
    model = load(Run(changed(Run.items, vulnerability=[9, 2, 9])), AGGREGATES)
    assert_same(model, load(by_hand))
    assert list(model.portfolio["vulnerability_id"]) == [9, 2, 9]


@pytest.mark.parametrize(
    ("setting", "mean"),
    [
        ({"adjustments": {"1": 0.5}}, 50),
        ({"adjustments": {"1": 2, "2": 0.5}}, 200),
        ({"replace_data": {"1": [[1, 4, 1]]}}, 750),
        ({"replace_file": "new.csv"}, 350),
    ],
)
def test_vulnerability_adjustments(setting, mean, load):
    content = {"vulnerability_adjustments": setting}
    new = {"new.csv": "vulnerability_id,intensity_bin_id,damage_bin_id,probability\n1,1,3,1\n"}
    assert term(load(one_item((0, 1)), new | {SETTINGS: content})).mean == pytest.approx(mean)
    unread = load(one_item((0, 1)), new | {f"input/{SETTINGS}": content})
    assert (term(unread).mean, unread.basis.omitted) == (pytest.approx(100), tuple(content))


@pytest.mark.parametrize(
    ("files", "factor"),
    [
        ({}, 1.5),
        ({SCRIPT: "evepy 1 1 | gulmc | plapy -f 0.5"}, 1.25),
        ({SCRIPT: "evepy 1 1 | gulmc | plapy -F 2"}, 2),
        ({SCRIPT: "", SETTINGS: {"pla": True, "pla_secondary_factor": 0.5}}, 1.25),
        ({SCRIPT: ""}, 1),
    ],
)
def test_amplification(files, factor, load):
    assert term(load(one_item((0, 1), gains=GAINS), files)).mean == pytest.approx(100 * factor)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({SCRIPT: "acme -e 1 8 -a analysis_settings.json -p input > out"}, "own engine"),
        ({SCRIPT: KERNEL.format("getmodel | gulcalc")}, "gulcalc"),
        ({SCRIPT: KERNEL.format("gulmc | acme")}, "gulmc . acme"),
        ({"1.run_analysis.sh": "python acme.py > fifo/gul_P1"}, "own engine"),
        (computation(model_custom_gulcalc="acme"), "acme, .* own engine"),
        (computation(dynamic_footprint=True), "dynamic footprint"),
        ({SCRIPT: KERNEL.format("gulmc --dynamic-footprint True")}, "dynamic footprint"),
        ({SCRIPT: KERNEL.format("gulmc -a4")}, "0, 1, 2 or 3"),
        ({f"{i}.run_analysis.sh": KERNEL.format(f"gulmc -a{i}") for i in (1, 2)}, "not one model"),
        ({SETTINGS: "{"}, "cannot be read"),
        ({SETTINGS: {"pla": "perhaps"}}, "true or false"),
        ({SETTINGS: {"vulnerability_adjustments": {"adjustments": {"1": -1}}}}, "from 0"),
        ({SETTINGS: {"vulnerability_adjustments": {"replace_file": "none.csv"}}}, "none.csv"),
        ({"model_storage.json": {"storage_class": "a.AwsS3Storage"}}, "remote storage .AwsS3"),
    ],
)
def test_refusal_names_the_cause_and_the_file(files, words, load):
    with pytest.raises(InputError, match=words) as error:
        load(Run(), files)
    assert next(iter(files)).rpartition("/")[2] in str(error.value)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({SETTINGS: {"surge_uplift": 2}}, "surge_uplift"),
        ({SETTINGS: {"model_settings": {"surge_uplift": 2}}}, "model_settings.surge_uplift"),
        (computation(pla=True), "Oasis reads it at the top level"),
        ({SCRIPT: KERNEL.format("gulmc --uplift=2")}, "`--uplift`"),
        ({SCRIPT: KERNEL.format("gulmc -r ../other")}, "../other"),
        ({SCRIPT: KERNEL.format("gulmc"), SETTINGS: {"pla": True}}, "Only the first is applied"),
        ({SETTINGS: {"peril_filter": ["WTC"]}}, "needs input/keys.csv"),
        ({SETTINGS: {"gul_threshold": 50}}, "gul_threshold of 50"),
        ({"input/periods.csv": "period_no,weighting\n1,0.9\n2,0.1\n"}, "periods.csv"),
        ({"input/periods.bin": pack("id", [(i, 0) for i in range(1, 6)])}, "are all 0"),
    ],
)
def test_what_is_not_applied_is_named_and_recorded(files, words, load):
    model = load(Run(), files)
    (warning,) = model.warnings
    assert words in warning
    assert len(model.basis.omitted) == 1
    assert (model.event_set.weights, rows_of(model)) == (None, rows_of(load(Run())))


@pytest.mark.parametrize(
    "files",
    [
        {"static/footprint.bin.z": b"stray"},
        {"static/footprint.parquet": b"flat"},
        {"input/sections.csv": "section_id\n1\n", "static/hazard_case.parquet": b""},
        {"input/amplifications.bin": b"", "static/lossfactors.bin": b""},
        {"static/aggregate_vulnerability.csv": "aggregate_vulnerability_id,vulnerability_id\n9,1"},
        {SETTINGS: {"pla": False, "peril_filter": [], "gul_threshold": 0, "gul_summaries": [{}]}},
        {SETTINGS: {"model_settings": {"event_set": "p"}, "vulnerability_adjustments": {}}},
        BOTH_KEYS,
    ],
)
def test_what_oasis_passes_over_changes_nothing(files, load):
    model = load(Run(footprint=UNCERTAIN), files)
    assert (model.warnings, rows_of(model)) == ((), rows_of(load(Run(footprint=UNCERTAIN))))


def test_policy_terms_are_read_unless_the_loss_is_ground_up(load):
    files = {"input/fm_programme.bin": pack("iii", [(1, 1, 1)])}
    with pytest.raises(InputError, match=r"fm_xref.*ground_up=True"):
        load(Run(), files)
    model = load(Run(), files, ground_up=True)
    assert (model.net, model.basis.omitted, model.warnings) == (False, (), ())


def test_local_model_storage_is_followed(load, tmp_path):
    storage = {"storage_class": "a.LocalStorage", "options": {"root_dir": str(tmp_path / "model")}}
    run = Run(files={"model_storage.json": storage}).write(tmp_path / "run")
    (run / "static").rename(tmp_path / "model")
    (run / "static").mkdir()
    assert rows_of(load_oasis(run)) == rows_of(load(Run()))


def test_empty_binary_correlations_give_way_to_the_csv(load):
    run = replace(CAPPED, form="csv")
    assert load(run, {"input/correlations.bin": b""}, years=5).factors == (1, 2)


def test_only_the_functions_in_use_are_checked(load):
    model = load(Run(vulnerability=[*Run.vulnerability, (3, 0, 1, 1)]))
    assert rows_of(model) == rows_of(load(Run()))
    with pytest.raises(InputError, match="intensity_bin_id is 0"):
        load(Run(vulnerability=[*Run.vulnerability, (2, 0, 1, 1)]))


def test_dynamic_footprint_alone_is_refused(tmp_path):
    Run(files={"static/hazard_case.parquet": b""}).write(tmp_path)
    (tmp_path / "static/footprint.bin").unlink()
    with pytest.raises(InputError, match=r"hazard_case.parquet.*dynamic footprint"):
        load_oasis(tmp_path)


@pytest.mark.parametrize(
    ("weights", "equal"),
    [
        ([0.333333, 0.333333, 0.333334], True),
        ([0.166667] * 5 + [0.166665], True),
        ([0.142857] * 7, True),
        ([0.33333, 0.33333, 0.33334], False),
        ([0.5, 0, 0.25, 0.25], False),
        ([0.000009, 0.000010] * 52_632, False),
    ],
)
def test_period_weights(weights, equal, load):
    run = Run(occurrence=[(1, 1)], periods=len(weights))
    model = load(run, {"input/periods.bin": pack("id", list(enumerate(weights, 1))[::-1])})
    assert model.warnings == ()
    if equal:
        assert model.event_set.weights is None
    else:
        stated = [model.event_set.weights[str(i + 1)] for i in range(len(weights))]
        np.testing.assert_allclose(stated, np.divide(weights, sum(weights)))


def test_only_an_event_with_losses_recurs(load):
    assert load(Run(occurrence=[(1, 1), (1, 2)])).event_set.recurring
    assert not load(Run(occurrence=[(1, 1), (4, 1), (4, 2)])).event_set.recurring
