site_name: motes
site_description: Write, simulate, fit and forecast stochastic state-space models
theme: readthedocs
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - installing.md
  - tutorial.md
  - examples.md
  - Models:
      - flows.md
      - language.md
      - odes.md
      - running.md
      - systems.md
      - migrating.md
  - Fitting:
      - data.md
      - recipes.md
      - methods.md
      - filters.md
      - more-methods.md
      - results.md
      - scoring.md
      - clusters.md
      - command-line.md
  - How to:
      - renewal.md
      - change-point.md
      - hierarchies.md
  - Help:
      - warnings.md
      - troubleshooting.md
      - glossary.md
  - Inside:
      - backends.md
      - performance.md
      - plugins.md
      - architecture.md
      - api.md
