"""Results, and their forms: terminal, files, plots and the report."""

# What each kind of result saves, known before it is computed so that a bad folder fails early.
FILES = {
    "result": (
        "result.csv",
        "result.json",
        "result_record.json",
        "ept.csv",
        "alt.csv",
        "years.csv",
        "melt.csv",
        "mplt.csv",
        "curve.png",
        "year.png",
        "report.html",
    ),
    "sensitivity": (
        "sensitivity.csv",
        "sensitivity.json",
        "sensitivity_record.json",
        "sensitivity.png",
        "sensitivity.html",
    ),
    "allocation": (
        "allocation.csv",
        "allocation.json",
        "allocation_record.json",
        "allocation.png",
        "allocation.html",
    ),
    "pricing": (
        "pricing.csv",
        "pricing.json",
        "pricing_record.json",
        "pricing_layers.csv",
        "pricing.png",
        "pricing.html",
    ),
    "comparison": ("comparison.csv", "comparison.json", "comparison.png", "comparison.html"),
}
# Patterns for what it adds with segments, and for each return period.
OPTIONAL_FILES = {
    "result": ("summary_info.csv", "segments_net.csv", "risk_aal.csv", "risk_aal.gpkg"),
    "sensitivity": ("sensitivity_[0-9]*.png",),
}
