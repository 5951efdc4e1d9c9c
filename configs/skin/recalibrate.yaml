family: skin
description: With --init MODEL, fit that model to a worn or swapped skin from a few presses. A linear map of the signals is all that changes.
inherit: true  # the model section changes that of the --init model
updates: 300
baseline_s: 5

model:
  recalibrated: true
  optimisation: {freeze: [network], encoder_learning_rate: 0.0007, optimiser: adam, schedule: cosine}

data:
  validation_fraction: 0.1
  test_fraction: 0.1
