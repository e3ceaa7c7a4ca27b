# The shipped channel model `learned`: on its own, then inside LearnedDecoder. Needs `sionna`.
# Kept out, to test on: UMi, Rician fading, the 4x8x1 panel, and under 16 or over 64 antennas.
version: 3
model: {depth: 8, start: zero, first_slot: layers, eta: 0.9, beta: 0.003, metric: true, shrinkage: true}
init: detector
channel_model: {width: 32}
detector: ml
scenario: {power: uniform, angular_spread_deg: 10}

channel_steps: 6000
channel_batch_size: 4
drops: 200
loss: {assignment: 0.3}
channel_mixture:
  - &uma {channel: uma, speed_kmh: [0, 200], num_active: 25, num_antennas: [16, 64], snr_db: [0, 12], spread_db: [0, 25]}
  - {<<: *uma, snr_db: [-3, 6], spread_db: [0, 10]}
  - {<<: *uma, snr_db: [4, 12], spread_db: [0, 10]}
  - &ula {channel: ula, rho: 0, angular_spread_deg: [1, 12], num_active: 25, num_antennas: [16, 64], snr_db: [3, 15], spread_db: [0, 40]}
  - {<<: *uma, array: shuffled}
  - {<<: *uma, channel: delay_doppler, angular_spread_deg: [2, 25]}
  - {<<: *uma, speed_kmh: [0, 50], snr_db: [-3, 10], spread_db: [0, 40]}
  - {rho: [0, 1], rho_spread: [0, 0.3], num_active: 25, num_antennas: [16, 64], snr_db: [-2, 12]}
  - {<<: *uma, array: distributed}
  - {<<: *ula, rho: [0, 1]}
  - {<<: *ula, num_antennas: [32, 64], angular_spread_deg: [2, 8]}
  - {<<: *uma, speed_kmh: [0, 50], snr_db: [-3, 3], spread_db: [0, 5]}
  - {<<: *ula, num_antennas: [32, 64]}
  - &panel {channel: uma, panel: 4x4x2, speed_kmh: [0, 200], num_active: 25, snr_db: [-2, 12], spread_db: [0, 25]}
  - {<<: *panel, panel: 2x8x2}
  - {<<: *panel, panel: 8x4x1}
  - {<<: *panel, channel: delay_doppler, panel: 2x4x2, angular_spread_deg: [5, 25]}

steps: 200
batch_size: 1
learning_rate: 0.003
mixture:
  - {channel: delay_doppler, speed_kmh: [60, 150], snr_db: [5, 10], spread_db: [0, 20]}
  - {channel: delay_doppler, speed_kmh: [3, 50], snr_db: [1, 6], power: equal}
validation_frames: 2
validate_every: 3100
save_every: 200
