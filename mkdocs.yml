site_name: pymc_npp
site_description: Normalized power priors for any PyMC model
use_directory_urls: false # so that the site also opens from a folder
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 3
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
nav:
  - Home: index.md
  - Analyse: [tutorial.md, guide.md, recipes.md, sharing.md]
  - Design: [design.md]
  - examples.md
  - Look up: [reference.md, api.md, method.md, performance.md, contributing.md]
