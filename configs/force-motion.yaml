# A reservoir of 1,000 neurons learns to play a captured human jump
task: motion
trainer:
  max_epochs: 12
model:
  memristor: feox-fine
  max_weight: 0.23
