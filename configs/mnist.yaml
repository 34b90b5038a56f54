# EqProp on all of MNIST, on TBFe devices with 10% spread
task: classifier
trainer:
  max_epochs: 24
data:
  batch_size: 32
  shift: 1
model:
  hidden: [1024]
  memristor: {preset: tbfe, spread: 0.1}
  max_weight: 0.5
  clip_output: true
  solver: {steps: 8}
  nudged_steps: 4
  learning_rate: [1.2, 0.1]
  decay: 0.88
