"""A book's ledger against the book itself, which is paid strand by strand."""

import jax
import numpy as np
import pytest

from jaxflood.engines.accounts import layout
from jaxflood.financial.book import settle
from jaxflood.financial.falling import find_falls
from jaxflood.financial.ledger import WITH_WITHHELD, Interval, post, post_between
from jaxflood.financial.postings import write_ledger
from tests.financial.test_book import book_of, layer

EVENTS = 3
REPLICATES = 8
SEGMENTS = 2


def random_book(seed, *, has_bounds):
    """Houses, and accounts with layers, under treaties that overlap and cut across them."""
    rng = np.random.default_rng(seed)

    def sometimes(terms):
        return {name: amount for name, amount in terms.items() if rng.random() < 0.5}

    site = {"ContentsTIV": 500, "LocDed1Building": 40, "LocLimit3Contents": 200, "LocDed6All": 30}
    policy = {"PolDed6All": 60, "PolLimit6All": 2500}
    if has_bounds:
        site |= {"LocMinDed6All": 90, "LocMaxDed5PD": 25}
        policy |= {"PolMaxDed6All": 150, "PolMinDed6All": 100}
    accounts = [*"ABCD", *"EEEE", *"FFF"]
    locations = [{"AccNumber": name} | sometimes(site) for name in accounts]
    policies = [{"AccNumber": name, "LayerNumber": 1} | sometimes(policy) for name in "ABCD"]
    for name in "EF":
        terms = {"AccNumber": name} | sometimes(policy)
        policies += [terms | layer(1, 100, 600, LayerParticipation=0.5), terms | layer(2, 700, 0)]
    per_risk = {"ReinsType": "PR", "RiskLevel": "LOC"}
    treaties = [
        {"ReinsType": "SS", "RiskLevel": "LOC", "LocNumber": "6", "CededPercent": 0.5},
        per_risk | {"RiskAttachment": 50, "RiskLimit": 300, "OccLimit": 900, "InuringPriority": 2},
        per_risk | {"RiskAttachment": 20, "AccNumber": "E", "InuringPriority": 2},
        {"ReinsType": "QS", "CededPercent": 0.3, "AccNumber": "F", "InuringPriority": 3},
        {"ReinsType": "CXL", "OccAttachment": 800, "OccLimit": 700, "InuringPriority": 4},
    ]
    return book_of(locations, policies, treaties)


class Case:
    """Some events that each strike most of the leaves."""

    def __init__(self, book, is_bounded):
        rng = np.random.default_rng(0)
        leaves = len(book.value)
        self.book = book
        self.segment = rng.integers(SEGMENTS, size=len(book.policies.origin))
        struck = rng.random((leaves, EVENTS)) < 0.8
        shares = rng.random((leaves, EVENTS, REPLICATES)) ** 2 * struck[..., None]
        self.losses = shares * book.value[:, None, None]
        self.leaf, self.event = np.nonzero(struck)
        self.written = write_ledger(book, self.segment, is_bounded)
        self.ledger, self.count = layout.lay_out(self.written.ledger, self.leaf, self.event, 64)
        lengths = layout.common_lengths([self.ledger])
        padded = layout.padded(self.ledger, lengths)
        pairs = zip(padded.postings, self.written.clauses, strict=True)
        self.postings = sorted(pairs, key=lambda pair: pair[0].is_bounded)

    def lines(self, losses):
        lines = np.zeros((self.count, REPLICATES))
        lines[WITH_WITHHELD + np.arange(len(self.leaf))] = losses[self.leaf, self.event]
        return lines

    def read(self, lines):
        """By event, segment and treaty: the insured, the net and the ceded."""
        tables = np.zeros((3, EVENTS, SEGMENTS, 5, REPLICATES))
        for table, readings in zip(tables, self.ledger[1:], strict=True):
            where = readings.event, readings.segment, readings.treaty
            np.add.at(table, where, np.asarray(lines)[readings.line])
        return tables

    def expected(self, losses):
        payments = jax.device_get(jax.jit(settle)(self.book, losses))
        insured, net, ceded = tables = np.zeros((3, SEGMENTS, 5, EVENTS, REPLICATES))
        np.add.at(insured, (self.segment, 0), payments.insured)
        np.add.at(net, (self.segment, 0), payments.net)
        for stage, paid in zip(self.book.treaties, payments.ceded, strict=True):
            np.add.at(ceded, (self.segment[stage.origin], stage.contract), paid)
        return np.moveaxis(tables, 3, 1)


@pytest.mark.parametrize("seed", range(2))
def test_a_ledger_pays_what_its_book_does(seed):
    book = random_book(seed, has_bounds=True)
    case = Case(book, is_bounded=np.arange(len(book.value)) == 6 * seed)
    paid = case.read(jax.jit(post)(case.postings, case.lines(case.losses)))
    np.testing.assert_allclose(paid, case.expected(case.losses), atol=1e-8)


def test_intervals_hold_every_payment_between_their_ends():
    book = random_book(2, has_bounds=False)
    is_bounded = np.arange(len(book.value)) == len(book.value) - 1
    case = Case(book, is_bounded)
    assert case.written.takes_intervals

    def scaled(factor):
        return case.losses * np.where(is_bounded, factor, 1)[:, None, None]

    ends = Interval(case.lines(scaled(0.5)), case.lines(scaled(1.5)))
    least, most = map(case.read, jax.jit(post_between)(case.postings, ends))
    for factor in (0.5, 0.8, 1.5):
        paid = case.expected(scaled(factor))
        assert (least - 1e-8 <= paid).all()
        assert (paid <= most + 1e-8).all()
    assert (most - least).max() < case.losses[is_bounded].max() * 4


def test_a_loss_can_fall_only_with_a_leaf_below_the_reason():
    locations = [{"AccNumber": "H"}, {}, {}]
    policies = [{"AccNumber": "H"}, {"PolLimit6All": 100}]
    half = {"ReinsType": "SS", "RiskLevel": "LOC", "LocNumber": "2", "CededPercent": 0.5}
    cat = {"ReinsType": "CXL", "OccAttachment": 50, "InuringPriority": 2}
    book = book_of(locations, policies, [half, cat])
    falls = [bool(find_falls(book, rising=rising).overall) for rising in np.eye(3, dtype=bool)]
    assert falls == [False, True, True]
