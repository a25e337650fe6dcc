site_name: ivsmooth
site_description: Bayesian semiparametric instrumental variables, sample selection and treatment effects
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: /tables/
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets: { base_path: [docs], check_paths: true }
  - toc: { permalink: true }
nav:
  - Start:
      - Which model: index.md
      - Tutorial: tutorial.md
      - Choosing a method: choosing.md
      - From Stata and R: translations.md
      - Glossary: glossary.md
  - Writing a model:
      - Formulas: formulas.md
      - Data: data.md
      - Smooths and groups: terms.md
      - Weights, fixed effects and clusters: designs.md
      - Standard errors for designs: standard_errors.md
      - Priors: priors.md
  - Models:
      - Instrumental variables: models/iv.md
      - Flexible controls and the LATE: dml.md
      - Judges and examiners: judges.md
      - Curves under fewer assumptions: curves.md
      - Sample selection: models/selection.md
      - Switching regression: models/switching.md
      - Selection and the MTE without an error distribution: propensity_control.md
      - Seemingly unrelated regressions: models/sur.md
      - Mixture errors: models/mixture.md
      - Scales and correlations that vary: models/scales.md
      - Counts: models/counts.md
      - Survival times: models/survival.md
      - Rate ratios: models/rates.md
      - Many instruments or controls: models/shrinkage.md
      - Binary choice: binary.md
  - After the fit:
      - Fitting and convergence: fitting.md
      - Laplace's approximation: laplace.md
      - Reading the results: results.md
      - Checks of the assumptions: checks.md
      - Effects: effects.md
      - Means and ratios: means.md
      - Bounds: bounds.md
      - Tests and instruments: tests.md
      - Comparing models: comparison.md
      - Missing values and imputations: imputations.md
      - Tables for papers: papers.md
      - Saving a fit: saving.md
  - Studies:
      - College and wages: studies/card.md
      - Women's wages: studies/mroz.md
      - Class size: studies/class_size.md
      - Pension plans: studies/pensions.md
      - Job Corps: studies/job_corps.md
      - Links: studies/links.md
      - HIV prevalence: studies/hiv.md
  - Evidence:
      - Coverage of "auto": coverage.md
      - Calibration: calibration.md
      - Speed: speed.md
  - Reference: reference.md
  - Contributing: contributing.md
