site_name: lqjax
theme: readthedocs
nav:
  - index.md
  - problems.md
  - costs.md
  - crowds.md
  - nonlinear.md
  - discrete.md
  - methods.md
  - gradients.md
  - sweeps.md
  - failures.md
  - migrating.md
  - interface.md
  - paper.md
  - benchmarks.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_", "!^tree_", "!^keys$"]
