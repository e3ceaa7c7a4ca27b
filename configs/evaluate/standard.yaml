# The field's standard test: the Eb/N0 at which P_e = 0.05, against the number of users.
version: 2
scenario: {num_antennas: 50, rho: 1, channel_uses: 3200, message_bits: 100}
sweep:
  num_active: [100, 300, 500, 800]
search: {field: ebn0_db, target: 0.05, start: [-13.2, -13.0, -12.6, -11.4], step: 0.4}
decoders: [tracking]
known_count: true
min_frames: 5
max_messages: 4000
target_errors: null
