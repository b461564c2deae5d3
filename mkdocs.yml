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
            filters: ["!^_", "!^(matrices|solve|stratifies|needs|rewarp|extra_repr|setup|state_key|on_.*)$"]
nav:
  - Getting started: index.md
  - A table of data: tables.md
  - Several outputs: outputs.md
  - Large data: large.md
  - Lightning and several machines: devices.md
  - Checking coverage: checking.md
  - When not to trust the bounds: trust.md
  - Methods: methods.md
  - Saving and upgrading: saving.md
  - Benchmarks: benchmarks.md
  - Performance: performance.md
  - The paper's tables: paper.md
  - API: api.md
  - Contributing: contributing.md
