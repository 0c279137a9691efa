"""A run's `fm_*` files and `RI_n` folders, as a book."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.financial import calcrules
from jaxflood.financial.book import Book, Contracts, Step, with_terms
from jaxflood.financial.clause import Clause
from jaxflood.financial.rule import Rule
from jaxflood.financial.selection import keep_strands
from jaxflood.numerics import ragged
from jaxflood.readers.oasis.formats import checks, files, json_files, records
from jaxflood.readers.oasis.formats.layouts import REAL, Layout

_PROGRAMME = {"from_agg_id": "i4", "level_id": "i4", "to_agg_id": "i4"}
_POLICYTC = {"level_id": "i4", "agg_id": "i4", "layer_id": "i4", "profile_id": "i4"}
_AMOUNTS = calcrules.Profiles._fields[1:]
_PROFILE = {"profile_id": "i4", "calcrule_id": "i4"} | dict.fromkeys(_AMOUNTS, REAL)
_STEP_AMOUNTS = "trigger_start trigger_end payout_start payout_end limit2 scale1 scale2"
_STEP_PROFILE = _PROFILE | {"step_id": "i4"} | dict.fromkeys(_STEP_AMOUNTS.split(), REAL)
_XREF = {"output": "i4", "agg_id": "i4", "layer_id": "i4"}
_NO_NODE = -1


class FolderLayer(NamedTuple):
    """One `layer_id` of an `RI_n` folder, with the rules of those of its nodes that can pay."""

    folder: Path
    layer_id: int
    top: Rule
    risks: Rule
    """Of the level below the top."""

    @property
    def name(self) -> str:
        return f"{self.folder.name} layer {self.layer_id}"


class RunContracts(NamedTuple):
    book: Book
    """Its policies are numbered by `layer_id`, less 1, and its treaties by position in `layers`."""
    output: np.ndarray
    """The `output_id`, in `fm_summary_map`, of each strand of the book's policies."""
    folders: tuple[Path, ...]
    """Of each of the book's treaties."""
    files: tuple[Path, ...]
    layers: tuple[FolderLayer, ...]


class _File(NamedTuple):
    path: Path
    rows: pl.DataFrame

    def require(self, column: str, valid: pl.Expr | np.ndarray, rule: str) -> None:
        is_valid = valid if isinstance(valid, pl.Expr) else pl.lit(pl.Series(valid))
        checks.require(self.path, self.rows, column, valid=is_valid, rule=rule)


class _Level(NamedTuple):
    node: np.ndarray
    """The `agg_id` of each item's node, or `_NO_NODE`."""
    terms: pl.DataFrame
    """Each `agg_id` and `layer_id`, with its position in the profiles, as `clause`."""
    layers: np.ndarray
    """The highest layer that each item's node has terms for."""


class _Module(NamedTuple):
    """The files of one folder. Items count from 0, in the order of their ids."""

    levels: list[_Level]
    clauses: Clause
    paths: list[Path]


def read_contracts(
    folder: Path, item_id: np.ndarray, value: np.ndarray, *, reinsurance: bool = True
) -> RunContracts:
    """The book whose leaves are these items of the run, with these values, in this order.

    `folder` is the run's `input`. The files may have further items, which lose nothing.
    """
    xref = _read(folder, "fm_xref", _XREF)
    checks.require_unique(xref.path, xref.rows, ["output"])
    checks.require_unique(xref.path, xref.rows, ["agg_id", "layer_id"])
    xref.require("layer_id", pl.col("layer_id") > 0, "it must be positive")
    items = np.unique(xref.rows["agg_id"].to_numpy())
    lacking = item_id[~np.isin(item_id, items)]
    if len(lacking):
        raise InputError(f"{xref.path} has no row for item {lacking[0]}. {files.REMAKE}")
    module = _read_module(folder, items, listed_in=xref.path)

    leaves = pl.DataFrame({"agg_id": item_id}).cast(pl.Int32).with_row_index("leaf")
    # Oasis pays nothing to an output whose layer no node has.
    layers = np.max([level.layers for level in module.levels], axis=0)
    item = np.searchsorted(items, item_id)
    strands = leaves.with_columns(layers=layers[item]).join(xref.rows, "agg_id")
    strands = strands.filter(pl.col("layer_id") <= pl.col("layers")).sort("leaf", "layer_id")
    origin = strands["leaf"].cast(pl.Int32).to_numpy()
    layer = strands["layer_id"].to_numpy()
    is_layered = [level.layers.max() > 1 for level in module.levels]
    first_layered = is_layered.index(True) if any(is_layered) else len(is_layered)
    sites = _steps(module, item, np.ones_like(item))[:first_layered]
    steps = _steps(module, item[origin], layer)[first_layered:]
    policies = Contracts(origin, layer - 1, with_terms(steps))

    output = strands["output"].to_numpy()
    folders = reinsurance_folders(folder) if reinsurance else ()
    outputs = np.sort(xref.rows["output"].to_numpy())
    modules = [_read_module(path, outputs, listed_in=xref.path) for path in folders]
    treaties = []
    folder_layers: list[FolderLayer] = []
    for path, stage in zip(folders, modules, strict=True):
        treaties.append(_treaties(stage, np.searchsorted(outputs, output), len(folder_layers)))
        folder_layers += [_folder_layer(path, stage, layer_id) for layer_id in _layer_ids(stage)]
    paths = [path for each_module in (module, *modules) for path in each_module.paths]
    book = Book(np.asarray(value, float), with_terms(sites), policies, tuple(treaties))
    return RunContracts(book, output, folders, (xref.path, *paths), tuple(folder_layers))


def reinsurance_folders(folder: Path) -> tuple[Path, ...]:
    """In the order in which they inure. The paths in `ri_layers.json` may be another machine's."""
    present = [re.fullmatch(r"RI_([1-9]\d*)", path.name) for path in folder.glob("RI_*")]
    count = max((int(match[1]) for match in present if match), default=0)
    listing = files.find(folder, "ri_layers.json")
    if listing:
        count = len(json_files.read_object(listing))
    return tuple(files.need(folder, f"RI_{number}") for number in range(1, count + 1))


def _read(folder: Path, stem: str, layout: Layout) -> _File:
    path = files.need(folder, f"{stem}.bin", f"{stem}.csv")
    rows = records.read(path, layout)
    if rows.is_empty():
        raise InputError(
            f"{path} is empty: it lacks even row 1. {files.REMAKE} "
            "With pandas 3, oasislmf can write such a file and report no error: use pandas 2."
        )
    return _File(path, rows)


def _read_profiles(folder: Path) -> _File:
    if files.find(folder, "fm_profile_step.bin", "fm_profile_step.csv"):
        profiles = _read(folder, "fm_profile_step", _STEP_PROFILE)
    else:
        profiles = _read(folder, "fm_profile", _PROFILE)
    rule = pl.col("calcrule_id")
    is_step = rule.is_in(calcrules.STEP_RULES)
    profiles.require(
        "calcrule_id", ~is_step, "that is a step policy, which jaxflood does not apply"
    )
    profiles.require("calcrule_id", rule.is_in(calcrules.KNOWN_RULES), "that rule is unknown")
    for name in _AMOUNTS:
        checks.require_range(profiles.path, profiles.rows, name, low=0, high=1e300)
    rows = checks.drop_repeats(profiles.path, profiles.rows, ["profile_id"])
    return _File(profiles.path, rows)


def _read_module(folder: Path, items: np.ndarray, listed_in: Path) -> _Module:
    programme = _read(folder, "fm_programme", _PROGRAMME)
    policytc = _read(folder, "fm_policytc", _POLICYTC)
    profiles = _read_profiles(folder)
    known = pl.col("profile_id").is_in(profiles.rows["profile_id"].implode())
    policytc.require("profile_id", known, f"{profiles.path.name} lacks that profile")
    terms = checks.drop_repeats(policytc.path, policytc.rows, ["level_id", "agg_id", "layer_id"])
    terms = terms.join(profiles.rows.select("profile_id").with_row_index("clause"), "profile_id")

    numbers = programme.rows["level_id"].n_unique()
    rule = "the levels must run 1, 2, 3, with none left out"
    programme.require("level_id", pl.col("level_id").is_between(1, numbers), rule)
    programme.require("to_agg_id", pl.col("to_agg_id") > 0, "it must be positive")
    levels = []
    node = items
    for number in range(1, numbers + 1):
        links = _File(programme.path, programme.rows.filter(level_id=number))
        node = _parents(links, items, below=node)
        level_terms = terms.filter(level_id=number)
        has_terms = pl.col("to_agg_id").is_in(level_terms["agg_id"].implode())
        links.require("to_agg_id", has_terms, f"{policytc.path.name} gives that node no terms")
        highest = level_terms.group_by("agg_id").agg(pl.col("layer_id").max())
        layers = _look_up(node, highest["agg_id"], highest["layer_id"])
        levels.append(_Level(node, level_terms, layers))
    if (node == _NO_NODE).any():
        raise InputError(
            f"{programme.path} does not lead {items[node == _NO_NODE][0]} of {listed_in} "
            f"to the top level. {files.REMAKE}"
        )

    amounts = {name: profiles.rows[name].cast(pl.Float64).to_numpy() for name in _AMOUNTS}
    stated = calcrules.Profiles(profiles.rows["calcrule_id"].to_numpy(), **amounts)
    return _Module(
        levels, calcrules.clauses(stated), [programme.path, policytc.path, profiles.path]
    )


def _parents(links: _File, items: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Each item's node at one level. A negative `from_agg_id` names an item itself."""
    child = links.rows["from_agg_id"].to_numpy()
    exists = np.where(child < 0, np.isin(-child, items), np.isin(child, below))
    rule = "the level below has no such node, and a link may not point sideways or form a cycle"
    links.require("from_agg_id", exists, rule)
    rows = checks.drop_repeats(links.path, links.rows, ["level_id", "from_agg_id"])
    direct = _look_up(-items, rows["from_agg_id"], rows["to_agg_id"])
    by_node = _look_up(np.maximum(below, 0), rows["from_agg_id"], rows["to_agg_id"])
    return np.where(direct == _NO_NODE, by_node, direct)


def _look_up(wanted: np.ndarray, keys: pl.Series, values: pl.Series) -> np.ndarray:
    """The value of each wanted key, or `_NO_NODE`."""
    table = pl.DataFrame({"key": keys, "value": values}).cast(pl.Int64)
    asked = pl.DataFrame({"key": wanted}).cast(pl.Int64)
    answers = asked.join(table, "key", "left", maintain_order="left")
    return answers["value"].fill_null(_NO_NODE).to_numpy()


def _steps(module: _Module, item: np.ndarray, layer: np.ndarray) -> list[Step]:
    """A step for each level, over the strands of these items and layers."""
    steps = []
    layers_below = np.ones(len(item), int)
    for number, level in enumerate(module.levels, 1):
        terms = level.terms
        agg_id = level.node[item]
        # A node with fewer layers than those below it is on their sum, as an account's terms are.
        is_across = np.isin(agg_id, agg_id[level.layers[item] < layers_below])
        layers_below = np.maximum(layers_below, level.layers[item])
        stride = int(max(layer.max(initial=0), terms["layer_id"].to_numpy().max())) + 1
        keys = agg_id * stride + np.where(is_across, 0, layer)
        distinct, node = ragged.compress(keys + stride, int(keys.max(initial=0)) + 2 * stride)
        distinct = distinct - stride  # it was added for `_NO_NODE`

        # A layer with no terms of its own at a node has those of the node's first layer.
        stated = terms["agg_id"].cast(pl.Int64) * stride + terms["layer_id"]
        clause = _look_up(distinct, stated, terms["clause"])
        first = terms.sort("layer_id").unique("agg_id", keep="first")
        of_first = _look_up(distinct // stride, first["agg_id"], first["clause"])
        clause = np.where(clause == _NO_NODE, of_first, clause)
        node = np.where(agg_id == _NO_NODE, _NO_NODE, node)
        steps.append(Step.of(f"level {number}", node, module.clauses.take(clause)))
    return steps


def _layer_ids(module: _Module) -> np.ndarray:
    return np.unique(np.concatenate([level.terms["layer_id"] for level in module.levels]))


def _folder_layer(folder: Path, module: _Module, layer_id: int) -> FolderLayer:
    def rules(levels: list[_Level]) -> Rule:
        clauses = [level.terms.filter(layer_id=layer_id)["clause"] for level in levels]
        rule = module.clauses.rule.take(np.concatenate([np.zeros(0, int), *clauses]))
        return rule.take(np.flatnonzero(rule.limit > 0))

    return FolderLayer(folder, layer_id, rules(module.levels[-1:]), rules(module.levels[-2:-1]))


def _treaties(module: _Module, item: np.ndarray, first_contract: int) -> Contracts:
    """Each layer of a folder has a strand for each insured loss that its filters let through."""
    layers = _layer_ids(module)
    origin = np.repeat(np.arange(len(item), dtype=np.int32), len(layers))
    layer = np.tile(layers, len(item))
    steps = _steps(module, item[origin], layer)
    is_open = np.ones(len(origin), bool)
    if not any(step.has_bounds for step in steps):
        for step in steps:
            is_open &= (step.clause.rule.limit > 0)[step.node]
    contract = first_contract + np.searchsorted(layers, layer).astype(np.int32)
    treaties = keep_strands(Contracts(origin, contract, tuple(steps)), is_open)
    return treaties._replace(steps=with_terms(treaties.steps))
