# A reservoir forecasts the Mackey-Glass series 84 steps ahead, or a series of your own
task: forecast
trainer:
  max_epochs: 3
model:
  memristor: feox-fine
  rule: force
  gain: 1.6
  step_size: 0.21
  input_scale: 1.5
  alpha: 0.5
  amplitude: 0.32
