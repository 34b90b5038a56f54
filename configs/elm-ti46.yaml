# The set-up of Bennett et al. 2017 on the licensed TI-46 corpus: 350 digits to train, 150 to test
task: elm-speech
trainer:
  max_epochs: 10
data:
  dataset: ti46
  sample_rate: 12500
  frames: null
model:
  hidden: 200
  integration: random
  share: 0.75
  projection: binary
  rule: sign-delta
  memristor: tbfe
