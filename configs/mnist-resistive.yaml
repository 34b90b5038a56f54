# EqProp in a resistive network on all of MNIST, on single TBFe devices with 10% spread
task: classifier
trainer:
  max_epochs: 24
data:
  batch_size: 16
  shift: 1
model:
  network: {class_path: memtorch_eqprop.ResistiveNetwork, gain: 230}
  hidden: [1024]
  memristor: {preset: tbfe, spread: 0.1}
  init_scale: 0.1
  solver: {steps: 4}
  learning_rate: [1, 0.3]
  decay: 0.88
