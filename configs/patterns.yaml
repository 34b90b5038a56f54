# Restore corrupted 8x8 glyphs with a continuous-time memory (Zoppo et al. 2020)
task: patterns
trainer:
  max_epochs: 20
data:
  dataset: glyphs
  train_flips: 0.2
  passes: 100
model:
  memristor: {preset: tbfe, spread: 0.1}
