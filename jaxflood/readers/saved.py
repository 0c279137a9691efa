"""The reader of saved summaries, which merges them into one."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.source import InputTable
from jaxflood.readers.base import LoadOptions, Reader, Sources
from jaxflood.summary import stored
from jaxflood.summary.summary import Summary, open_summary
from jaxflood.summary.sums import MARGINAL, merged

KIND = "a saved summary"
IGNORED = (
    "The summary's correlation is ignored: losses are taken to be independent. "
    "Correlation can make real intervals many times wider."
)


class SavedSummaries(Reader):
    kind = KIND

    def recognises(self, sources: Sources, options: LoadOptions) -> bool:
        files, _ = sources.files
        summaries = [path for path in files if stored.is_summary(path)]
        others = [str(path) for path in files if path not in summaries]
        others += [f"a {type(item).__name__}" for item in sources.in_memory]
        if summaries and others:
            raise InputError(
                f"{summaries[0]} is a summary, but {others[0]} is not, or is damaged. "
                "Give only summaries, or only tables."
            )
        return bool(summaries)

    def read(self, sources: Sources, options: LoadOptions) -> Summary:
        files, warnings = sources.files
        whole = _open_summaries(list(files), options)
        if options.ignore_correlation and whole.factors:
            sums = whole.sums.filter(node=MARGINAL).with_columns(block=pl.lit(""))
            whole = whole.without("correlation", IGNORED, sums=merged([sums]))
        return replace(whole, warnings=(*whole.warnings, *warnings))


def _open_summaries(paths: list[Path], options: LoadOptions) -> Summary:
    years = options.years
    summaries = []
    holders: dict[str, Path] = {}  # the first file that holds each checksum
    for path in paths:
        summary = open_summary(path)
        table = InputTable(file=str(path), kind=KIND, rows=len(summary.sums))
        summary = replace(summary, provenance=summary.provenance.with_tables(table))
        if years not in (None, summary.years):
            raise InputError(f"{path} was summarised over {summary.years:,} years, not {years:,}.")
        if options.ground_up and summary.net:
            raise InputError(
                f"{path} is after deductibles and limits. Summarise again with --ground-up."
            )
        summaries.append(summary)
        for checksum in summary.checksums:
            if holders.setdefault(checksum, path) != path:
                raise InputError(
                    f"{holders[checksum]} and {path} hold the same losses, which would count "
                    "twice. One is a copy of the other, or was merged from it. Leave one out."
                )
    return summaries[0].merge(*summaries[1:])
