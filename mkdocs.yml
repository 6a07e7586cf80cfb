site_name: motes
site_description: Write, simulate, fit and forecast stochastic state-space models
theme: readthedocs
exclude_docs: |
  *.py
  __pycache__/
nav:
  - index.md
  - tutorial.md
  - examples.md
  - Models:
      - language.md
      - running.md
      - systems.md
      - migrating.md
  - Fitting:
      - data.md
      - methods.md
      - more-methods.md
      - results.md
      - clusters.md
      - command-line.md
  - Inside:
      - backends.md
      - performance.md
      - plugins.md
      - architecture.md
      - api.md
