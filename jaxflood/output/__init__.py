"""Results, and their forms: terminal, files, plots and the report."""

# What each kind of result saves, known before it is computed so that a bad folder fails early.
FILES = {
    name: (f"{name}.csv", f"{name}.json", *others.split())
    for name, others in {
        "result": "result_record.json ept.csv alt.csv years.csv melt.csv mplt.csv "
        "curve.png year.png report.html",
        "sensitivity": "sensitivity_record.json sensitivity.png sensitivity.html",
        "allocation": "allocation_record.json allocation.png allocation.html",
        "pricing": "pricing_record.json pricing_layers.csv pricing.png pricing.html",
        "comparison": "comparison.png comparison.html",
    }.items()
}
# Patterns for what it adds with segments, and for each return period.
OPTIONAL_FILES = {
    "result": ("summary_info.csv", "segments_net.csv", "risk_aal.csv", "risk_aal.gpkg"),
    "sensitivity": ("sensitivity_[0-9]*.png",),
}
