# 100 users (count given) on a static channel, 96 bits in 3200 symbols.
version: 1
scenario:
  num_active: 100
  num_antennas: 50
  codeword_length: 400
  rho: 1
  first_slot_power: 3.5
sweep:
  ebn0_db: [-11]
decoders: [tracking]
known_count: true
with_paper: false  # it loses every message here, at several seconds a frame
max_frames: 100
target_errors: null
