# One reservoir learns two waveforms, and a static input chooses between them
task: waves
trainer:
  max_epochs: 6
data:
  wave: two-mixes
  switch: true
model:
  memristor: feox-fine
