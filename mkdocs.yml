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
  - Start:
      - Tutorial: tutorial.md
      - Glossary: glossary.md
  - Inputs:
      - Input tables: input.md
      - Depths and curves: depths.md
      - Flood maps: maps.md
      - OED locations: oed.md
      - Loss tables: loss-tables.md
      - Oasis: oasis.md
  - Guide:
      - Methods: methods.md
      - Correlation: correlation.md
      - Accounts: accounts.md
      - Treaties and segments: reinsurance.md
      - The report and the files: report.md
      - Summaries and clusters: summaries.md
      - Performance: performance.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - API reference: reference.md
      - Architecture: architecture.md
  - Maths:
      - The guarantee: guarantee.md
      - Bounds: bounds.md
      - The Fourier certificate: certificate.md
      - Oasis's loss maths: oasis-maths.md
      - The paper: paper.md
