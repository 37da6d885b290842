site_name: adajax
theme: readthedocs
validation: { anchors: warn }
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            # Types are in the signatures and the fields, so docstrings do not repeat them.
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - methods.md
  - games.md
  - sequential.md
  - optax.md
  - sets.md
  - constraints.md
  - penalties.md
  - problems.md
  - certificates.md
  - derivatives.md
  - sweeps.md
  - devices.md
  - speed.md
  - comparing.md
  - theory.md
  - checkpoints.md
  - saving.md
  - jaxopt.md
  - extending.md
  - architecture.md
  - benchmarks.md
  - api.md
