# The rival on the field's standard test. Needs the extra `sionna`.
# A short form: 'sweep.num_active=[100]' search.start=-12.4 max_frames=1 search.max_steps=1
version: 4
scenario: {num_antennas: 50, rho: 1, channel_uses: 3200, message_bits: 100}
sweep:
  num_active: [100, 300, 500, 800]
search:
  field: ebn0_db
  target: 0.05
  start: [-12.3, -12.1, -11.8, -11.2]
  step: 0.4
decoders:
  - name: pilots
    options: {turn: 0, pilot_bits: 16, pilot_share: 0.36, pilot_energy: 0.34, list_size: 32}
min_frames: 2
max_messages: 1200
target_errors: null
