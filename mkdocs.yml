site_name: gpytorch-rpie
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: "*.py*"
extra_css: [style.css]
hooks: [docs/mathml.py]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.snippets: {base_path: !relative $config_dir, check_paths: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            inherited_members: false
            members_order: source
            filters: ["!^_", "!^(matrices|solve|run_stages|as_default|sees_to_gross_errors|stratifies|needs|rewarp|extra_repr|setup|state_key|on_.*)$"]
nav:
  - Getting started: index.md
  - Tutorials:
      - tutorials/first.md
      - tutorials/wells.md
      - tutorials/forecast.md
      - tutorials/optimisation.md
      - tutorials/simulator.md
  - Guides:
      - models.md
      - tables.md
      - forecasts.md
      - derived.md
      - totals.md
      - outputs.md
      - neighbours.md
      - large.md
      - botorch.md
      - sklearn.md
      - devices.md
      - checking.md
      - trust.md
      - saving.md
      - serving.md
  - Background:
      - methods.md
      - glossary.md
      - alternatives.md
  - Figures:
      - benchmarks.md
      - performance.md
      - paper.md
      - data.md
  - Reference:
      - api.md
      - Changelog: changelog.md
      - contributing.md
