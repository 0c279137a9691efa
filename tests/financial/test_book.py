"""A book's payments against sums done by hand, and its parts against the whole."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

from jaxflood.financial.book import settle
from jaxflood.financial.cutting import cut_book, foldable_heights
from jaxflood.financial.falling import Fall, find_falls
from jaxflood.financial.selection import take
from jaxflood.readers.oed.accounts import read_accounts
from jaxflood.readers.oed.scope import read_treaties

pay = jax.jit(settle)


def table(rows, **shared):
    return pl.DataFrame([shared | row for row in rows], infer_schema_length=None)


def exposure_of(locations, policies, perils=()):
    """Unless a row says otherwise, it is in account A, and a location is a building of 1000."""
    locations = [{"LocNumber": str(number)} | row for number, row in enumerate(locations, 1)]
    return read_accounts(
        table(locations, AccNumber="A", BuildingTIV=1000),
        table(policies, AccNumber="A", PolNumber="P"),
        peril_codes=perils,
    )


def book_of(locations, policies, treaties=(), perils=()):
    exposure = exposure_of(locations, policies, perils)
    if not treaties:
        return exposure.book
    return read_treaties(exposure, table(treaties, PlacedPercent=1.0, InuringPriority=1)).book


def net_by_leaf(book, losses):
    net = np.asarray(pay(book, np.asarray(losses, float)).net)
    totals = np.zeros((len(book.value), *net.shape[1:]))
    np.add.at(totals, book.policies.origin, net)
    return totals


def layer(number, attachment, limit, **more):
    return {"LayerNumber": number, "LayerAttachment": attachment, "LayerLimit": limit, **more}


TWO_LAYERS = [layer(1, 100, 200, LayerParticipation=0.5), layer(2, 300, 0)]
DEDUCTIBLES = [{"LocDed6All": 30}, {"LocDed6All": 50}]
HALF_OF_FIRST = {"ReinsType": "SS", "RiskLevel": "LOC", "LocNumber": "1", "CededPercent": 0.5}
PER_RISK = {"ReinsType": "PR", "RiskLevel": "LOC", "RiskAttachment": 50, "RiskLimit": 100}
# Each is the locations, the policies, the treaties, the leaves' losses, and their net losses.
BY_HAND = {
    "shares of loss and of value": (
        [{"LocDed6All": 0.1, "LocDedType6All": 1}, {"LocDed6All": 0.1, "LocDedType6All": 2}],
        [{}],
        [],
        [400, 400],
        [360, 300],
    ),
    "franchise": ([{"LocDed6All": 50, "LocDedCode6All": 2}] * 2, [{}], [], [50, 51], [0, 51]),
    "waiting period": (
        [{"BuildingTIV": 0, "BITIV": 365, "BIWaitingPeriod": 10, "BIPOI": 30}] * 2,
        [{}],
        [],
        [25, 300],
        [15, 30],
    ),
    "participations": (
        [{"LocParticipation": 0.5}, {}],
        [{"AccParticipation": 0.1}],
        [],
        [100, 100],
        [5, 10],
    ),
    "layers": ([{}, {}], TWO_LAYERS, [], [100, 300], [50, 150]),
    "account limit on all layers": (
        [{}, {}],
        [row | {"AccLimit6All": 100} for row in TWO_LAYERS],
        [],
        [100, 300],
        [25, 75],
    ),
    "minimum": (DEDUCTIBLES, [{"PolMinDed6All": 140}], [], [100, 100], [35, 25]),
    "maximum": (DEDUCTIBLES, [{"PolMaxDed6All": 40}], [], [100, 100], [85, 75]),
    "maximum with nothing paid below": (
        DEDUCTIBLES,
        [{"PolMaxDed6All": 30}],
        [],
        [20, 40],
        [10, 20],
    ),
    "a refund stops at a limit": (
        [{"LocDed6All": 30, "LocLimit6All": 70}, {"LocDed6All": 50}],
        [{"PolMaxDed6All": 60}],
        [],
        [100, 100],
        [70, 70],
    ),
    "nested conditions": (
        [{"CondTag": "in"}, {"LocNumber": "1", "CondTag": "out"}, {"CondTag": "out"}],
        [
            {"CondTag": "out", "CondPriority": 7, "CondLimit6All": 75},
            {"CondTag": "in", "CondPriority": 2, "CondLimit6All": 50},
        ],
        [],
        [100, 100],
        [25, 50],
    ),
    "restriction": ([{"CondTag": "x"}, {}], [{"CondTag": "x", "CondClass": 1}], [], [9, 9], [9, 0]),
    "back-allocation": (
        [{"LocDed6All": 50}, {}],
        [{"PolLimit6All": 100}],
        [HALF_OF_FIRST],
        [100, 100],
        [50 / 3, 200 / 3],
    ),
    "per-risk with an event limit": (
        [{}, {}],
        [{}],
        [PER_RISK | {"OccLimit": 75}],
        [100, 300],
        [75, 250],
    ),
    "inuring": (
        [{}, {}],
        [{}],
        [PER_RISK | {"InuringPriority": 2}, HALF_OF_FIRST],
        [200, 200],
        [50, 100],
    ),
    "a treaty's franchise": (
        [{}, {}],
        [{}],
        [{"ReinsType": "CXL", "OccFranchiseDed": 150, "OccAttachment": 100}],
        [[70, 100], [70, 100]],
        [[70, 50], [70, 50]],
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_terms_pay_what_is_worked_by_hand(name):
    locations, policies, treaties, losses, expected = BY_HAND[name]
    book = book_of(locations, policies, treaties)
    np.testing.assert_allclose(net_by_leaf(book, losses), expected, atol=1e-9)


def test_perils_share_a_deductible_on_one_value_and_a_treaty_takes_only_its_own():
    river_only = {"ReinsType": "QS", "CededPercent": 0.5, "ReinsPeril": "ORF"}
    site = {"LocDed6All": 0.1, "LocDedType6All": 2, "LocPeril": "OO1"}
    book = book_of([site], [{}], [river_only], perils=["ORF", "OSF", "WSS"])
    np.testing.assert_allclose(net_by_leaf(book, [100, 100, 100]), [25, 50, 100])


def test_precision_follows_the_losses_and_the_gradient_is_finite_at_zero():
    book = book_of(DEDUCTIBLES, [{"PolMaxDed6All": 40}])
    gradient = jax.jit(jax.grad(lambda losses: settle(book, losses).net.sum()))
    assert jax.eval_shape(settle, book, jnp.ones((2, 3, 4), jnp.float32)).net.dtype == jnp.float32
    np.testing.assert_allclose(gradient(jnp.array([100.0, 100.0])), [1, 1])
    assert np.isfinite(gradient(jnp.zeros(2))).all()


CAT_LAYER = {"ReinsType": "CXL", "OccAttachment": 100, "OccLimit": 300}
# Each is the locations, the policies, the treaties, and why the net loss can fall.
FALLS = {
    "plain terms": (DEDUCTIBLES, TWO_LAYERS, [CAT_LAYER], 0),
    "bounds on plain deductibles": (DEDUCTIBLES, [{"PolMaxDed6All": 40}], [], 0),
    "a tower": ([{}, {}], [{}], [CAT_LAYER, CAT_LAYER | {"OccAttachment": 400}], 0),
    "per-risk on sites": (DEDUCTIBLES, [{}], [PER_RISK, CAT_LAYER | {"InuringPriority": 2}], 0),
    "overlap": ([{}, {}], [{}], [CAT_LAYER, CAT_LAYER | {"OccAttachment": 200}], Fall.OVER_CEDED),
    "waived deductible": (
        [{"LocLimit6All": 50}, {"LocDed6All": 50}],
        [{"PolDed6All": 10, "PolMinDed6All": 40}],
        [],
        Fall.BOUNDED_DEDUCTIBLE,
    ),
    "part of a policy ceded": ([{}, {}], [{"PolLimit6All": 100}], [HALF_OF_FIRST], Fall.REGROUPED),
    "a coverage of a site": (
        [{"ContentsTIV": 1000, "LocLimit6All": 100}],
        [{"PolLimit1Building": 10}],
        [],
        Fall.REGROUPED,
    ),
    "franchise": ([{}, {}], [{}], [CAT_LAYER | {"OccFranchiseDed": 250}], Fall.CEDED_JUMP),
}


@pytest.mark.parametrize("name", FALLS)
def test_a_reason_is_given_just_where_a_search_sees_the_net_loss_fall(name):
    locations, policies, treaties, reason = FALLS[name]
    book = book_of(locations, policies, treaties)
    grid = np.stack(np.meshgrid(np.arange(0, 600, 4), np.arange(0, 600, 4)))
    net = net_by_leaf(book, grid).sum(axis=0)
    fell = min(np.diff(net, axis=0).min(), np.diff(net, axis=1).min()) < -1e-6
    assert find_falls(book).overall == reason
    assert fell == bool(reason)
    assert len(Fall(reason).reasons()) == fell


@pytest.fixture(scope="module")
def mixed():
    """Four houses, an account of five sites with two layers, and one with a maximum deductible."""
    site = {"ContentsTIV": 500, "LocDed1Building": 20, "LocLimit6All": 900}
    houses = [{"AccNumber": f"H{number}"} for number in range(4)]
    locations = [*houses, *[{"AccNumber": "A"}] * 5, *[{"AccNumber": "B"}] * 2]
    policies = [house | {"PolDed6All": 10} for house in houses]
    policies += [*TWO_LAYERS, {"AccNumber": "B", "PolMaxDed6All": 25}]
    treaties = [
        HALF_OF_FIRST | {"LocNumber": "5"},
        *(PER_RISK | house | {"InuringPriority": 2} for house in houses),
        CAT_LAYER | {"OccLimit": 5000, "InuringPriority": 3},
    ]
    return book_of([site | row for row in locations], policies, treaties)


def test_events_side_by_side_pay_as_each_would_alone(mixed):
    rng = np.random.default_rng(1)
    struck = rng.random((22, 6)) < 0.6
    struck[:, 4] = False
    losses = rng.random((22, 6)) * mixed.value[:, None] * struck
    leaf, event = np.nonzero(struck)
    net = net_by_leaf(take(mixed, leaf, event), losses[leaf, event])
    np.testing.assert_allclose(net, net_by_leaf(mixed, losses)[leaf, event], atol=1e-9)


def test_a_cut_book_pays_the_same_from_its_pools(mixed):
    location = np.arange(22) // 2
    heights = foldable_heights(mixed, source=location)
    # Houses fold up to the catastrophe layer, A's sites fold, and B's maximum needs its sites.
    assert heights[::2].tolist() == [5] * 4 + [2] * 5 + [0] * 2
    cut = cut_book(mixed, heights)
    # The houses, A's ceded site, A's other sites, and each of B's four coverages.
    assert sorted(np.bincount(cut.pool)) == [1, 1, 1, 1, 2, 8, 8]

    losses = np.random.default_rng(2).random((22, 6)) ** 3 * mixed.value[:, None]
    pools = np.zeros((len(cut.above.value), 6))
    np.add.at(pools, cut.pool, net_by_leaf(cut.below, losses))
    expected = net_by_leaf(mixed, losses).sum(axis=0)
    np.testing.assert_allclose(net_by_leaf(cut.above, pools).sum(axis=0), expected)
