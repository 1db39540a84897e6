site_name: ekmor-gpu
site_dir: build/site
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_style: null
            heading_level: 2
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            separate_signature: true
            show_source: false
            filters: ["!^_"]
nav:
  - index.md
  - Tutorials:
      - tutorials/decaps.md
      - tutorials/delays.md
      - tutorials/pytorch.md
      - tutorials/post-layout.md
      - tutorials/methods.md
  - Manual:
      - inputs.md
      - reduction.md
      - using-models.md
      - transients.md
      - values.md
      - power-grids.md
      - nets.md
      - delays.md
      - trees.md
      - shrink.md
      - gpu.md
      - throughput.md
  - Look up:
      - reference.md
      - api.md
      - glossary.md
  - Background:
      - method.md
      - benchmarks.md
      - development.md
