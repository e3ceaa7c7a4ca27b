# The shipped detector: one sub-slot, from zero, over many loads and gain distributions.
version: 5
model:
  depth: 8
  early_exit: 4
  start: zero
  first_slot: layers
  eta: 0.9
  metric: true
  shrinkage: true
  frozen: [beta]
scenario:
  num_slots: 1
mixture:
  - {num_active: [15, 85], snr_db: [1, 6]}
  - {num_active: [25, 65], snr_db: [1.5, 4]}
  - {num_active: [1, 85], snr_db: [0, 8], num_antennas: [16, 64]}
  - {num_active: [15, 85], snr_db: [5, 25]}
  - {num_active: [1, 85], snr_db: [0, 10], num_antennas: [16, 64], power: uniform, spread_db: [0, 70]}
  - {num_active: [30, 85], snr_db: [5, 12], power: cell}
  - {num_active: [85, 150], snr_db: [12, 28]}
steps: 1200
batch_size: 2
validation_frames: 16
validate_every: 300
