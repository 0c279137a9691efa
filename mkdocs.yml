site_name: jaxflood
strict: true
use_directory_urls: false  # so that the built pages open from a disk too
theme:
  name: readthedocs
  highlightjs: false
hooks:
  - scripts/home_page.py
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_"]
nav:
  - Home: index.md
  - Jobs:
      - Report a quarter: quarter.md
      - Price a renewal: renewal.md
      - Assess flood maps: assess-maps.md
      - Use the paper's method: notebook.md
  - Results:
      - Reading a result: results.md
      - The report and its files: report.md
      - Differences from other programs: differences.md
      - Glossary: glossary.md
  - Inputs:
      - Input tables: input.md
      - Depths and curves: depths.md
      - Flood maps: maps.md
      - OED locations: oed.md
      - Accounts: accounts.md
      - Treaties: reinsurance.md
      - Loss tables: loss-tables.md
      - Oasis models: oasis.md
  - Analyses:
      - Prices: pricing.md
      - What-ifs: what-if.md
      - Segments and allocation: segments.md
      - Correlation: correlation.md
      - Methods: methods.md
      - Summaries and clusters: summaries.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - API reference: reference.md
      - The summary's file: summary-file.md
      - Performance: performance.md
      - Architecture: architecture.md
  - Maths:
      - The guarantee: guarantee.md
      - Bounds: bounds.md
      - The Fourier certificate: certificate.md
      - How the draws are made: sampling.md
      - The mathematics of rates: rates.md
      - Oasis's losses: oasis-maths.md
      - The paper, reproduced: paper.md
