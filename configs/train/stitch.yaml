# A first receiver in a few minutes, on fast multipath and on weak users: `make train`.
version: 4
receiver: {width: 32, depth: 6}
scenario: {num_active: 30}
mixture:
  - {channel: delay_doppler, speed_kmh: [100, 200], angular_spread_deg: [8, 20], snr_db: [5, 10]}
  - {rho: [0.85, 1], snr_db: [1, 4]}
steps: 40
batch_size: 2
learning_rate: 0.005
validation_frames: 4
validate_every: 8
