site_name: afdm-torch
use_directory_urls: false  # so that the site opens from a folder
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
hooks: [scripts/site_pages.py]
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - tables
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [scripts/site_pages.py]
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorials/first-link.md
      - tutorials/own-receiver.md
      - tutorials/real-link.md
  - Running:
      - conventions.md
      - configuration.md
      - figures-and-tables.md
      - long-runs.md
  - Links:
      - channels.md
      - hardware.md
      - any-radio.md
      - interference.md
      - antennas.md
      - estimation.md
      - coded-links.md
      - short-guards.md
      - own-link.md
  - Receivers:
      - detectors.md
      - receivers.md
      - neural.md
      - own-detector.md
      - own-step.md
      - training.md
  - Real samples:
      - radios.md
      - packets.md
  - Sensing:
      - sensing.md
      - sensing-trades.md
  - Results:
      - analysis.md
      - paper.md
      - benchmark.md
  - Code:
      - python-api.md
      - reference.md
      - development.md
