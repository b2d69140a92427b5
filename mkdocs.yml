site_name: torchdyn_uq
site_dir: out/site
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocs-jupyter:
      include: ["tutorials/*.py"]
      execute: true
      allow_errors: false
      include_source: true
      custom_mathjax_url: ""
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - index.md
  - Tutorials:
      - tutorials/first_forecast.py
      - tutorials/driven_rig.py
      - tutorials/drifting_sensor.py
      - tutorials/pendulum.py
      - tutorials/equations.py
      - tutorials/lynx_and_hares.py
      - tutorials/population.py
      - tutorials/missing_term.py
      - tutorials/field.py
      - tutorials/wake_spectrum.py
      - tutorials/own_prior.py
      - tutorials/drifting_operator.py
      - tutorials/emulator.py
      - tutorials/neural_gp.py
  - Manual: [models.md, dmd.md, emulation.md, dynamics.md, equations.md, physics.md, data.md, online.md, calibration.md, contract.md, files.md, training.md, extending.md]
  - Background: [results.md, methods.md, architecture.md]
  - Look-up: [warnings.md, glossary.md, api.md, reference.md]
