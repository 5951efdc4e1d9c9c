site_name: SomatoZoo
strict: true
use_directory_urls: false  # so that the site opens from disk
hooks: [docs/site_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes]
markdown_extensions: [pymdownx.superfences, {toc: {permalink: true}}]
extra_css: [docs/site.css]
plugins: [search]  # it needs a server: mkdocs serve
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
not_in_nav: |
  /checkpoints/
  /examples/
  /CITATION.cff.md
  /LICENSE.md
nav:
  - Home: README.md
  - docs/install.md
  - docs/tutorial.md
  - docs/models.md
  - How to:
      - docs/data.md
      - docs/training.md
      - docs/fine-tuning.md
      - docs/python.md
      - docs/layers.md
      - docs/skin.md
      - docs/cuneate.md
      - docs/texture.md
      - docs/force.md
      - docs/live.md
      - docs/export.md
      - docs/dynapse.md
      - docs/stimulation.md
      - docs/gpu.md
  - Results:
      - docs/results/baselines.md
      - docs/results/skin.md
      - docs/results/cuneate.md
      - docs/results/texture.md
      - docs/results/force.md
      - docs/results/stimulation.md
      - docs/results/hardware.md
      - docs/results/speed.md
  - Reference:
      - docs/reference/index.md
      - docs/reference/commands.md
      - docs/reference/python.md
      - docs/reference/configs.md
      - docs/reference/neurons.md
      - docs/reference/data.md
      - docs/reference/motor-units.md
      - docs/reference/runs.md
      - docs/reference/export.md
      - docs/reference/dynapse.md
      - docs/reference/stimulation.md
      - docs/reference/studies.md
  - docs/glossary.md
  - CHANGELOG.md
  - CONTRIBUTING.md
  - docs/architecture.md
