# The field's standard test: the Eb/N0 at which P_e = 0.05, against the number of users.
version: 2
scenario: {num_antennas: 50, rho: 1, channel_uses: 3200, message_bits: 100}
sweep:
  num_active: [100, 300, 500, 800, 1100, 1500, 1800, 2100]
search:
  field: ebn0_db
  target: 0.05
  start: [-13.3, -13.1, -12.8, -12.2, -11.3, -9.3, -7.4, -5.0]
  step: 0.3
decoders: [tracking]
known_count: true
with_genie: false  # it runs the receiver's layers, for minutes a frame at these loads
min_frames: 4
max_messages: 4000
target_errors: null
