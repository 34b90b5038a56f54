# One epoch in the setting of energy-based-learning (Scellier 2024), for timing
task: classifier
trainer:
  max_epochs: 1
data:
  validation: 0
  batch_size: 16
model:
  hidden: [1024]
  memristor: {preset: tbfe, spread: 0.1}
  solver: {method: sweep, steps: 15}
  estimator: centred
  nudge: 0.2
  learning_rate: 0.05
