site_name: Polyax
site_description: Polyak-type, implicit and accelerated optimizers for JAX and Optax
site_dir: build/site
use_directory_urls: false # so that the pages open from the disk; only search needs a server
watch: [polyax, README.md]
exclude_docs: |
  /site/*
  !/site/style.css

# The hook adds the README as index.md, and the pages of the reference.
hooks: [docs/site/hooks.py]
nav:
  - Home: index.md
  - Manual:
      - auto.md
      - solve.md
      - scikit-learn.md
      - choosing.md
      - training.md
      - libraries.md
      - regularizers.md
      - stages.md
      - switching.md
      - api.md
  - Evidence:
      - benchmarks.md
      - claims.md
      - limits.md
  - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the theme's own would come from a CDN
  features: [content.code.copy, navigation.sections, search.highlight, toc.follow]
extra_css: [site/style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search:
      separator: '[\s\-.,:()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
