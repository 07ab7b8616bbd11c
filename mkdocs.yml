site_name: Safe Shield
site_dir: build/site
use_directory_urls: false  # So that the pages also open from the disk.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # It would be fetched from another host.
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

hooks: [scripts/site_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_hooks.py:InstalledLayout]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Concepts: index.md
  - Tasks:
      - your-own-env.md
      - training.md
      - constraints.md
      - trained-agent.md
      - hardware.md
      - Warnings: warnings.md
  - Reference:
      - reference/api.md
      - reference/results.md
      - reference/helpers.md
      - reference/settings.md
      - The command: reference/command.md
      - reference/running.md
      - reference/logs.md
      - reference/checks.md
      - reference/file-format.md
      - reference/quadcopter.md
  - Method:
      - method/fitting.md
      - method/backups.md
      - method/scout.md
      - method/twin.md
      - method/correction.md
      - method/paper.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/safety.md
      - benchmarks/other-envs.md
      - benchmarks/tasks.md
      - benchmarks/constraints.md
      - benchmarks/comparisons.md
      - benchmarks/speed.md
      - benchmarks/paper.md
  - Upgrading: changelog.md
  - development.md
