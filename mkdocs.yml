site_name: ppl_mix
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - trial-model.md
  - study.md
  - after-the-calls.md
  - files.md
  - elispot.md
  - from-r.md
  - responders.md
  - many-fits.md
  - repeating.md
  - plots.md
  - mixed-models.md
  - comparing-arms.md
  - classes.md
  - own-model.md
  - pymc.md
  - checking.md
  - diagnostics.md
  - models.md
  - algorithms.md
  - benchmarks.md
  - reference.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
