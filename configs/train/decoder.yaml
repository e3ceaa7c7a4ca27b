# The shipped decoder: whole frames, from the ML estimate, where stitching by gain can work.
version: 1
model:
  depth: 4
  start: ml
  first_slot: layers
  eta: 0.7
  beta: 0.003
  metric: true
  shrinkage: true
scenario:
  num_slots: 3
mixture:
  - {num_active: [6, 24], snr_db: [-2, 4], power: ladder, ladder_step_db: [2, 4]}
  - {num_active: [2, 16], snr_db: [-3, 12], num_antennas: [16, 64], power: ladder, ladder_step_db: [2, 6]}
  - {num_active: [5, 60], snr_db: [0, 12], power: cell}
steps: 800
batch_size: 1
validation_frames: 16
validate_every: 200
