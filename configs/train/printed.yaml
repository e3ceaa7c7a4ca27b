# The four printed layers alone, 8 deep from zero, learning eta and alpha at the paper's load.
version: 1
model:
  depth: 8
  start: zero
  first_slot: layers
  eta: 0.1
  alpha: 0.1
  frozen: [beta]
scenario:
  num_slots: 1
mixture:
  - {snr_db: [3, 5]}
loss:
  gamma: 0.05
  rivals: 1
  slope: 4
  inner_layers: 0
steps: 700
batch_size: 8
learning_rate: 0.08
validation_frames: 30
validate_every: 100
