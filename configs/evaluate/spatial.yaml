# Independent fading with a 5 degree spread: 20 users within 60 degrees, 35 m to 500 m away.
version: 1
scenario: {num_active: 20, num_antennas: 64, channel: ula, power: cell, min_distance_m: 35}
decoders: [spatial]
max_frames: 500
target_errors: 4000
