"""Results, and their forms: terminal, files, plots and the report."""

# What each kind of result saves, known before it is computed so that a bad folder fails early.
# A sensitivity study adds a picture for each return period.
FILES = {
    name: (f"{name}.csv", f"{name}.json", f"{name}_record.json", *others)
    for name, others in {
        "result": ("ept.csv", "alt.csv", "years.csv", "curve.png", "year.png", "report.html"),
        "sensitivity": (),
        "allocation": ("allocation.png",),
    }.items()
}
