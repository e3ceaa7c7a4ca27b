# A number of antennas that the shipped receiver never trained on, and weak users with a line of sight.
version: 2
scenario: {channel: rician, rician_k_db: 5, speed_kmh: 120, num_antennas: 96, snr_db: 0, power: uniform}
decoders: [tracking, learned]
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
