site_name: gpytorch-rpie
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            inherited_members: false
            members_order: source
            filters: ["!^_", "!^(matrices|solve|extra_repr|setup|state_key|on_.*)$"]
nav:
  - Getting started: index.md
  - Choosing a method: methods.md
  - The mathematics: mathematics.md
  - Supported models: models.md
  - Lightning and devices: devices.md
  - Saving: saving.md
  - Errors and warnings: troubleshooting.md
  - Benchmarks: benchmarks.md
  - The paper's tables: paper.md
  - Performance: performance.md
  - API: api.md
  - Contributing: contributing.md
