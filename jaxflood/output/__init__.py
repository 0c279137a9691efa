"""Results, and their forms: terminal, files, plots and the report."""
