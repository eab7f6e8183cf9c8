site_name: jaxrecon
site_description: From sparse, noisy time series to a verified ODE with error bars, in JAX.
use_directory_urls: false  # so that the pages also open from a folder

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: teal
      accent: deep orange
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      accent: deep orange
      toggle: {icon: material/weather-sunny, name: Light}

hooks: [docs/_site/hooks.py]
extra_css: [_site/style.css]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, jaxrecon]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_", "^__call__$", "!^(minimise|traits)$"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - tutorial.md
  - Gallery:
      - Overview: gallery/index.md
      - A pendulum: gallery/pendulum.md
      - Monod kinetics: gallery/monod.md
      - Repeated doses: gallery/doses.md
      - A drug trial: gallery/trial.md
      - An epidemic: gallery/epidemic.md
      - Predator and prey: gallery/predator.md
      - An SBML model: gallery/sbml.md
      - 100,000 growth curves: gallery/growth.md
      - A law for each dataset: gallery/laws.md
      - A neural correction: gallery/neural.md
      - An encoder: gallery/encoder.md
  - Guide:
      - tables.md
      - experiments.md
      - discovery.md
      - measurements.md
      - populations.md
      - answers.md
      - petab.md
      - jax.md
      - command-line.md
      - not-ok.md
  - Coming from:
      - PySINDy: pysindy.md
      - SciPy, lmfit or pyPESTO: scipy.md
  - API:
      - api/data.md
      - api/models.md
      - api/stages.md
      - api/results.md
  - Background:
      - method.md
      - benchmarks.md
      - architecture.md
      - changelog.md
