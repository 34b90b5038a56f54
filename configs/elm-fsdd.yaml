# Spoken digits (FSDD) through Lyon's ear and an extreme learning machine
task: elm-speech
trainer:
  max_epochs: 10
model:
  hidden: 4000
  memristor: {preset: tbfe, spread: 0.1}
