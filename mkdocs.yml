site_name: mest
theme:
  name: mkdocs
  highlightjs: false
  navigation_depth: 2
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
markdown_extensions:
  - pymdownx.superfences
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Coming from Stata, fixest or delicatessen: coming-from.md
  - Your own estimator:
      - Writing a ψ: psi.md
      - Your own IV estimator: own-estimator.md
      - From the estimand to the estimator: debiasing.md
      - A gallery of estimands: gallery.md
      - Recipes: recipes.md
      - Inference: inference.md
      - Verifying a formula: verify.md
      - Simulation studies: simulation.md
  - IV methods:
      - Which estimator: choosing.md
      - When intervals cover: coverage.md
      - Weighting and matching: methods/weighting.md
      - Near-far matching: methods/near-far.md
      - Risks and survival: methods/events.md
      - Linear IV: methods/linear.md
      - Partially linear IV: methods/partially-linear.md
      - Checking an instrument: methods/checks.md
      - Judges, examiners and providers: methods/many-instruments.md
      - Complier profiles: methods/profile.md
      - Doubly robust LATE: methods/doubly-robust.md
      - Regression discontinuity: methods/discontinuity.md
      - Data-driven exclusion: methods/exclusion.md
      - Synthetic estimation: methods/synthetic.md
  - Using it:
      - Tables and reports: tables.md
      - Formulas: formulas.md
      - Thousands of hospitals: levels.md
      - Files and the command line: command-line.md
      - Large data, GPUs and clusters: scale.md
      - Standard errors in other packages: standard-errors.md
      - Limits: limits.md
      - Performance: performance.md
  - Reference:
      - The papers' tables and figures: papers.md
      - API: api.md
      - Architecture: architecture.md
