site_name: gnn-lse
site_description: Physics-informed graph networks, on a fast checked solver for AC power flow and optimal power flow
use_directory_urls: false
theme:
  name: material
  font: false  # so that the site asks no other server for anything
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            line_length: 80
            filters: ["!^_"]
nav:
  - Getting started: index.md
  - Study a grid:
      - A day, from files to report: day.md
      - Power flow and outages: solving.md
      - Optimal power flow: opf.md
      - Secure dispatch: secure-dispatch.md
      - The Python solver: solver.md
      - Gradients: gradients.md
  - Train a model:
      - Training: configuration.md
      - One GNN for every grid: many-grids.md
      - The Lightning classes: lightning.md
      - A learned start for the optimiser: learned-start.md
      - Learned dispatch: dispatch.md
      - Power-flow models: models.md
      - Starts for power flow: starts.md
      - Training data: data.md
      - Data sets: datasets.md
      - Evaluation, reports and W&B: evaluation.md
      - Clusters and searches: scaling.md
  - Reference:
      - Grid files: input-files.md
      - Costs and limits: costs.md
      - Scenario tables: tables.md
      - Stored formats: stored-formats.md
      - Python API: api.md
  - Methods:
      - The paper's: method.md
      - Power flow: solver-method.md
      - Optimal power flow: opf-method.md
      - Architecture: architecture.md
  - Measurements:
      - Power flow: benchmarks.md
      - Optimal power flow: opf-benchmarks.md
      - The paper's results: results.md
