"""Saved summaries, which are whole."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.base import Reader, Sources
from jaxflood.summary import stored
from jaxflood.summary.summary import Summary, open_summary
from jaxflood.summary.sums import MARGINAL, merged

IGNORED = (
    "The summary's correlation is ignored: losses are taken to be independent. "
    "Correlation can make real intervals many times wider."
)


class SavedSummaries(Reader):
    kind = "a saved summary"

    def recognises(self, sources: Sources) -> bool:
        files = sources.files[0]
        summaries = [path for path in files if stored.is_summary(path)]
        others = [str(path) for path in files if path not in summaries]
        others += [f"a {type(x).__name__}" for x in sources.in_memory]
        if summaries and others:
            raise InputError(
                f"{summaries[0]} is a summary, but {others[0]} is not, or is damaged. "
                "Give only summaries, or only tables."
            )
        return bool(summaries)

    def read(self, sources: Sources, **options: Any) -> Summary:
        files, warnings = sources.files
        whole = _open_summaries(list(files), options["years"], options["ground_up"])
        if options["ignore_correlation"] and whole.factors:
            sums = whole.sums.filter(node=MARGINAL).with_columns(block=pl.lit(""))
            whole = whole.without("correlation", IGNORED, sums=merged([sums]))
        return replace(whole, warnings=(*whole.warnings, *warnings))


def _open_summaries(paths: list[Path], years: int | None, ground_up: bool) -> Summary:
    summaries = []
    holders: dict[str, Path] = {}
    for path in paths:
        summary = open_summary(path)
        if years not in (None, summary.years):
            raise InputError(f"{path} was summarised over {summary.years:,} years, not {years:,}.")
        if ground_up and summary.net:
            raise InputError(
                f"{path} is net of deductibles and limits. Summarise again with --ground-up."
            )
        summaries.append(summary)
        for checksum in summaries[-1].checksums:
            if holders.setdefault(checksum, path) != path:
                raise InputError(
                    f"{holders[checksum]} and {path} hold the same losses, which would count "
                    "twice. One is a copy of the other, or was merged from it. Leave one out."
                )
    return summaries[0].merge(*summaries[1:])
