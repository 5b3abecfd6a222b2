site_name: pymc-pseudofermion
theme: readthedocs
strict: true
validation:
  anchors: warn
nav:
  - Tutorial: index.md
  - usage.md
  - kernels.md
  - hierarchies.md
  - prediction.md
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
plugins:
  - search
  - markdown-exec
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
