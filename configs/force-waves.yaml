# A reservoir of 500 neurons learns to generate a waveform by FORCE (Deng et al. 2015)
task: waves
trainer:
  max_epochs: 6
data:
  wave: four-sines
model:
  memristor: feox-fine
