# EqProp with convolution and pooling in the energy, on TBFe devices with 10% spread
task: classifier
trainer:
  max_epochs: 8
data:
  batch_size: 32
  shift: 1
model:
  channels: [16, 32]
  hidden: []
  memristor: {preset: tbfe, spread: 0.1}
  max_weight: [1.0, 0.3, 0.5]
  clip_output: true
  solver: {steps: 4}
  nudged_steps: 2
  learning_rate: [0.3, 0.25, 0.03]  # at 0.1, an output can be thrown below zero for good
  decay: 0.75
