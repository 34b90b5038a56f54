# The experiment of Zoppo et al. 2020: five digits, 600 images of each, clipped Euler steps
task: classifier
trainer:
  max_epochs: 10
data:
  classes: 5
  per_class: 600
  batch_size: 5
model:
  # From the paper.
  solver: {method: euler, step_size: 0.5, steps: 20}
  clip_output: true
  estimator: one-sided
  nudge: 1.0
  learning_rate: [0.1, 0.05]
  decay: 0.5
  # The paper leaves out these, the free phase's steps and the batch size.
  hidden: [500]
  nudged_steps: 4
  memristor: {preset: tbfe, spread: 0.1}
