site_name: pymc-pseudofermion
theme: readthedocs
strict: true
validation:
  anchors: warn
nav:
  - Tutorial: index.md
  - usage.md
  - kernels.md
  - likelihoods.md
  - hierarchies.md
  - prediction.md
  - recipes.md
  - Gallery:
      - gallery/forecast.ipynb
      - gallery/map.ipynb
      - gallery/emulator.ipynb
  - glossary.md
  - diagnostics.md
  - runs.md
  - backends.md
  - method.md
  - performance.md
  - case-study.md
  - lidar.md
  - experiments.md
  - alternatives.md
  - api.md
  - development.md
markdown_extensions:
  - tables
  - pymdownx.superfences
  - l2m4m:LaTeX2MathMLExtension
plugins:
  - search
  - markdown-exec
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      execute: !ENV [RUN_GALLERY, true]
      cache: false
      allow_errors: false
      include_source: true
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 2
            members: false
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
