"""A whole model as C99. Every part is traced from its PyTorch step, so none is written twice.

`model.h` and `model.c` hold encoder, network and readout, in single precision and with no heap.
`main.c` reads lines of numbers with commas, and prints what `predict MODEL - --no-noise` prints.
The columns of an estimate are those of ONNX.

- A model trained on snapshots takes each sample as a trial, unless `--rate-hz` is given.
- A spike adds one row of weights. Neurons that have come to rest are skipped until one arrives, but
  those that take the encoder's current never rest.
- A NaN or stray value is replaced by the channel's last one, and `model_push` says so. A wrong unit
  is not noticed. `-ffast-math` is refused.
- With `--weight-bits 8`, the network's weights are bytes, with a scale for each sender.
- A skin's readout is the single-touch one. Its times, being floats, lose milliseconds after two
  hours.

Each array's operations are written as one loop, with the Python variables' names. State that only
counts becomes an integer, as a float stops at 2²⁴. An estimate is computed from the stored state,
only when it is asked for.
"""
