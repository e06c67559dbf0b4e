site_name: SafeHorizon
site_description: Model-predictive control with certified controlled invariant sets
# docs/site/make_site.py copies the pages there, and runs Zensical, which reads this file.
docs_dir: build/pages
site_dir: build/manual
extra_css: [site/assets/style.css]
extra:
  # Search needs this when the site is opened as files. It would otherwise be fetched from the network.
  polyfills: [site/assets/iframe-worker.js]

nav:
  - Home: index.md
  - Guide:
      - guide/first-controller.md
      - guide/models.md
      - guide/modes.md
      - guide/limits.md
      - guide/moving-limits.md
      - guide/uncertainty.md
      - guide/running.md
      - guide/embedding.md
      - guide/export.md
      - guide/fmu.md
      - guide/route.md
      - guide/studies.md
      - guide/refusals.md
  - Theory:
      - theory/idea.md
      - theory/context.md
      - theory/step.md
      - guarantee.md
      - theory/tables.md
      - theory/method.md
      - theory/model-ranges.md
      - theory/tube.md
      - theory/observer.md
      - theory/moving-limits.md
      - theory/backup.md
      - theory/unbounded.md
      - theory/route.md
      - theory/single-precision.md
      - theory/solver.md
      - theory/bibliography.md
  - Reference:
      - Overview: reference/index.md
      - reference/model.md
      - reference/sets.md
      - reference/online.md
      - reference/sim.md
      - reference/errors.md
      - reference/paper.md
      - reference/commands.md
      - problem-file.md
      - sets-file.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/offline.md
      - benchmarks/paper-figures.md
  - Development:
      - development/contributing.md
      - architecture.md
      - development/upgrading.md

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - formulas:Formulas
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - offline
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/documented]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_", "!^with_source$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
