# EqProp through two hidden layers on all of MNIST, on TBFe devices with 10% spread
task: classifier
trainer:
  max_epochs: 16
data:
  batch_size: 32
  shift: 1
model:
  hidden: [512, 512]
  memristor: {preset: tbfe, spread: 0.1}
  max_weight: [0.5, 0.25, 0.5]
  clip_output: true
  solver: {steps: 8}
  nudged_steps: 4
  learning_rate: [2, 0.1, 0.05]
  init_scale: 0.5
  decay: 0.82
