site_name: qrbench
site_description: Estimate and compare the process noise Q and measurement noise R of Kalman and ensemble filters
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from a folder
hooks: [manual/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: |
  /examples/
  /warnings/
  /contributing.md

theme:
  name: material
  font: false  # nothing is fetched from another host
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Use the dark theme}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Use the light theme}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [suite]
          options:
            extensions: [dataclasses, manual/reference.py]  # in this order: ours reads their signatures
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            inherited_members: false
            filters: ["!^_"]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: {generic: true}
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Start: index.md
  - Tutorials:
      - tutorial.md
      - tutorial-sensor-log.md
      - tutorial-ensemble.md
      - tutorial-departures.md
      - tutorial-method.md
  - How-to guides:
      - own-data.md
      - choose.md
      - real-systems.md
      - errors.md
      - initial-state.md
      - chains.md
      - departures.md
      - calibrate.md
      - running.md
      - extending.md
      - other-languages.md
  - Explanation:
      - problem.md
      - protocol.md
      - ranking.md
      - results.md
      - real-records.md
      - auto.md
      - probe.md
      - reproductions.md
      - performance.md
      - architecture.md
  - Reference:
      - glossary.md
      - Commands: reference/commands.md
      - model-files.md
      - schemes.md
      - warnings.md
      - methods.md
      - scenarios.md
      - api.md
      - The package qrbench: reference/qrbench.md
      - The package qrbench.toolkit: reference/toolkit.md
      - result-format.md
      - Upgrading: changelog.md
