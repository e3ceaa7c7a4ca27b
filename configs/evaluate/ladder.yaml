# Where the paper's decoder works: 8 users from 10 dB in 5 dB steps, count unknown.
version: 1
scenario: {num_active: 8, num_antennas: 64, power: ladder}
decoders: [paper, unrolled, separate]
max_frames: 200
target_errors: null
