# Find every equilibrium of a trained ten-cell memory (Zoppo et al. 2024)
task: equilibria
trainer:
  max_epochs: 26
data:
  dataset: ten-cell
  train_flips: 0
  batch_size: 5
model:
  memristor: {preset: tbfe, spread: 0.1}
  learning_rate: 25  # the paper's 0.5, summed over five patterns, times ten cells
