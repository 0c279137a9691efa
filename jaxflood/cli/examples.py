"""The example in each command's help. All but that of `extract` run in an empty folder."""

_SYNTH = "synth data --size small"
_DATA = "data/hazard.parquet --years 1000 \\\n    --portfolio data/portfolio.parquet"
_EXAMPLES = {
    "demo": ["demo --out results"],
    "example": ["example renewal", "run renewal/yelt.csv --years 10000"],
    "synth": [f"{_SYNTH} --format csv"],
    "run": [_SYNTH, f"run {_DATA} --tvar --out results"],
    "price": [
        "example renewal",
        "price renewal/yelt.csv --years 10000 \\\n"
        "    --reinsurance renewal/expiring.csv --reinsurance renewal/higher.csv",
    ],
    "summarise": [_SYNTH, f"summarise {_DATA} --out summary.parquet", "run summary.parquet"],
    "extract": [
        "extract maps.csv --portfolio buildings.gpkg --out depths.parquet",
        "run depths.parquet --portfolio buildings.gpkg \\\n    --vulnerability curves.csv",
    ],
    "sensitivity": [_SYNTH, f"sensitivity {_DATA} --shift -0.1 --shift 0.1"],
    "allocate": [_SYNTH, f"allocate {_DATA} --tvar --by region"],
    "compare": [
        _SYNTH,
        f"run {_DATA} --out before",
        "synth data --risks 11000",
        f"run {_DATA} --out after",
        "compare before after",
    ],
}
_DO_NOT_WRAP = "\b"  # Click keeps the lines of a paragraph that starts with this


def example(command: str) -> str:
    """The end of a command's help. A command with no entry is its own example."""
    lines = [f"  jaxflood {line}" for line in _EXAMPLES.get(command, [command])]
    return "\n".join([_DO_NOT_WRAP, "Example:", *lines])
