# A few seconds on a small system, to check an installation.
version: 1
scenario:
  num_active: 4
  num_antennas: 32
  codeword_length: 32
  num_bits: 8
  num_slots: 4
  power: ladder
sweep:
  snr_db: [-2, 4, 10]
decoders: [paper, separate]
min_frames: 10
max_frames: 20
