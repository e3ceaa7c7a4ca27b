# A first channel model in three minutes, on fast multipath fading.
version: 2
model: {depth: 8, start: zero, first_slot: layers, eta: 0.9, beta: 0.003, metric: true, shrinkage: true}
init: detector
channel_model: {width: 16}
scenario: {channel: delay_doppler, speed_kmh: 180, angular_spread_deg: 15, num_active: 30, snr_db: 5}
channel_steps: 600
channel_batch_size: 2
steps: 0
batch_size: 1
validation_frames: 8
validate_every: 100
