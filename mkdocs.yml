site_name: Polyax
site_description: Train JAX models without tuning, and solve convex models with a proof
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
  - tutorial.md
  - How to:
      - data.md
      - runs.md
      - fine-tuning.md
      - pretraining.md
      - large-models.md
      - probabilistic-models.md
      - feature-selection.md
      - training.md
      - recipes.md
      - trainers.md
      - scikit-learn.md
  - troubleshooting.md
  - Explanation:
      - fit.md
      - auto.md
      - solve.md
      - polyak.md
      - stages.md
  - For contributors: architecture.md
  - Reference:
      - api.md
      - regularizers.md
      - limits.md
      - benchmarks.md
      - claims.md
      - changelog.md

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
