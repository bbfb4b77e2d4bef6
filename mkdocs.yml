site_name: qlbm-tn
site_description: Quantum lattice Boltzmann advection-diffusion on tensor networks
strict: true
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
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
            show_bases: false
            filters: ["!^_"]
            members_order: source
            # The fields of a dataclass are described as attributes, and have no annotation of their own there.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - Start:
      - index.md
      - introduction.md
      - tutorial.md
      - examples.md
      - glossary.md
  - Guide:
      - cases.md
      - methods.md
      - materials.md
      - steady.md
      - quantities.md
      - accuracy.md
      - api.md
      - command-line.md
      - files.md
      - gpu.md
      - performance.md
  - Quantum computing:
      - backend.md
      - quantum.md
      - circuit-costs.md
      - linear-system.md
      - paper-corrections.md
  - reference.md
  - Derivations:
      - conventions.md
      - error-bound.md
      - leap.md
  - Contributing:
      - contributing.md
      - architecture.md
      - leap-walkthrough.md
