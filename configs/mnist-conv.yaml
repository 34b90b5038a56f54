# EqProp with convolution and pooling in the energy, on TBFe devices with 10% spread
task: classifier
trainer:
  max_epochs: 20
data:
  batch_size: 32
  shift: 1
model:
  channels: [16, 32]
  hidden: []
  memristor: {preset: tbfe, spread: 0.1}
  max_weight: [2, 0.3, 0.3]
  clip_output: true
  solver: {steps: 3}
  nudge: 0.6  # a weak one cannot lift an output that has been thrown below zero
  nudged_steps: 1
  learning_rate: [2, 0.3, 0.1]
  decay: 0.85
