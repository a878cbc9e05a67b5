site_name: ajlstat
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Overview: index.md
  - Your job:
      - A trial: trial.md
      - A cohort with many candidates: cohort.md
      - A policy: policy.md
      - A single series: series.md
      - Many outcomes: outcomes.md
  - Using it:
      - Formulas: formulas.md
      - Data: data.md
      - Missing data: missing.md
      - Binary and count outcomes: families.md
      - Results: results.md
      - R: r.md
      - Past one machine's memory: dask.md
  - Trusting it:
      - Methods and assumptions: methods.md
      - Covariance and standard errors: errors.md
      - Accuracy: accuracy.md
      - The paper's simulations: paper-study.md
      - The sleep analysis: sleep.md
      - Speed: speed.md
  - Reference:
      - Limits: limits.md
      - Saved files: file-format.md
      - API: api.md
extra_css:
  - style.css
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
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
