# Store four glyphs in the phases of 64 coupled oscillators (Zoppo et al. 2022)
task: oscillators
trainer:
  max_epochs: 10
data:
  dataset: four-glyphs
  batch_size: 4
model:
  memristor: {preset: tbfe, spread: 0.1}
