site_name: yuragi
use_directory_urls: false
exclude_docs: |
  generate.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/superconductivity.md
      - tutorials/magnetism.md
      - tutorials/density-waves.md
      - tutorials/electron-gas.md
      - tutorials/quantum-nuclei.md
      - tutorials/from-atoms.md
  - Using it:
      - jobs.md
      - steps.md
      - storage.md
      - conventions.md
      - formats.md
      - tables.md
      - studies.md
      - clusters.md
      - python.md
  - Topics:
      - structures.md
      - models.md
      - superconductivity.md
      - spin-models.md
      - spin-files.md
      - exchange.md
      - magnetism.md
      - lattice-models.md
      - density-waves.md
      - density-wave-theories.md
      - phonon-superconductivity.md
      - electron-gas.md
      - quantum-nuclei.md
      - first-principles.md
  - Reference:
      - keys.md
      - api.md
      - validation.md
      - benchmarks.md
      - architecture.md
