site_name: buq_dask
site_description: Confidence intervals from demand and weather for the outputs of power system models

theme:
  name: material
  font: false # so that a page loads nothing from elsewhere
  features: [content.code.copy, navigation.sections, search.highlight]

hooks: [scripts/site_pages.py]
watch: [README.md, buq_dask]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            members: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

# scripts/site_pages.py makes index.md and data-sources.md from the two READMEs.
nav:
  - Home: index.md
  - A first report: first-report.md
  - Tutorials:
      - tutorials/network.md
      - tutorials/pypsa.md
      - tutorials/calliope.md
      - tutorials/function.md
      - tutorials/decisions.md
      - tutorials/sweep.md
  - Studies:
      - studies.md
      - parameters.md
      - design.md
  - Data:
      - series.md
      - data-sources.md
      - synthetic.md
  - Models:
      - networks.md
      - own-models.md
      - frameworks.md
      - workflows.md
  - Large studies:
      - forecast.md
      - aggregation.md
      - clusters.md
      - large.md
  - Results:
      - trust.md
      - report.md
      - outputs.md
      - decisions.md
      - results.md
  - Solvers:
      - optimize.md
      - cvxpy.md
      - solver.md
      - performance.md
  - Method:
      - method.md
      - coverage.md
      - paper.md
  - Reference:
      - api.md
      - commands.md
      - limits.md
      - glossary.md
  - Changing the code:
      - development.md
      - internals.md
