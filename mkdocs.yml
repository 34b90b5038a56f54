site_name: memtorch_eqprop
site_description: PyTorch networks that learn on memristors
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from a folder
hooks: [docs/site/hooks.py]
exclude_docs: |
  *.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site/math.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}  # one entry may describe several arguments
            extensions: [docs/site/doctests.py]
            heading_level: 2
            inherited_members: false
            filters: ["!^_", "!^(extra_repr|[gs]et_extra_state|on_.*|.*_step|.*_dataloader)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - glossary.md
  - For a device lab:
      - your-device.md
      - your-data.md
      - tables.md
      - images.md
      - tuning.md
      - sweeps.md
      - cli.md
  - Devices and chips:
      - devices.md
      - pulse-response.md
      - programming.md
      - chip.md
      - tiki-taka.md
      - reading.md
      - costs.md
  - In your own code:
      - layers.md
      - deployment.md
      - extending.md
  - Equilibrium propagation:
      - eqprop.md
      - resistive.md
  - Memories:
      - memories.md
      - patterns.md
      - equilibria.md
      - oscillators.md
  - Reservoirs:
      - force.md
      - full-force.md
      - force-data.md
  - Extreme learning machine:
      - elm.md
      - elm-recipes.md
      - recordings.md
  - Evidence:
      - results.md
      - speed.md
      - bibliography.md
  - API reference:
      - reference.md
      - reference/memtorch_eqprop.md
      - reference/devices.md
      - reference/crossbar.md
      - reference/nn.md
      - reference/networks.md
      - reference/learning.md
      - reference/data.md
      - reference/tasks.md
  - Development:
      - repository/CONTRIBUTING.md
      - architecture.md
      - repository/cpp_ext/README.md
