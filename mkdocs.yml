site_name: gwase
site_description: Fully relativistic GW and Bethe-Salpeter calculations for crystals
copyright: The gwase contributors, under the MIT licence
strict: true
use_directory_urls: false # so that the site also opens from a folder

hooks:
  - tools/site_pages.py
  - tools/site_formulas.py

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - First steps:
      - tutorial.md
      - production.md
      - troubleshooting.md
  - Input:
      - structures.md
      - potentials.md
      - accuracy.md
      - other-codes.md
  - Quasiparticles:
      - self-energy.md
      - self-consistency.md
      - bands.md
  - Optics:
      - optics.md
      - excitons.md
  - Materials:
      - layers.md
      - magnets.md
      - metals.md
  - Running:
      - parallel.md
      - restart.md
  - Look-up:
      - reference.md
      - conventions.md
      - equations.md
      - sampling.md
      - shortcuts.md
      - limits.md
      - changes.md
  - Evidence:
      - validation.md
      - paper.md
      - performance.md
  - Developing:
      - contributing.md
      - architecture.md
