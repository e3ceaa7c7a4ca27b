# Flat fading, 50 users at 10 to 20 dB, in noise that is not as stated.
version: 2
scenario: {rho: 0.95, power: uniform, spread_db: 10}
decoders:
  - {name: tracking, label: tracking 3 dB low, scenario: &low {noise_error_db: -3}}
  - {name: learned, label: learned 3 dB low, scenario: *low}
  - {name: tracking, label: tracking 1 interferer, scenario: {num_interferers: 1, interferer_spread_db: 10}}
  - {name: tracking, label: tracking 2 interferers, scenario: {num_interferers: 2, interferer_spread_db: 10}}
  - {name: tracking, label: tracking 3 interferers, scenario: &three {num_interferers: 3, interferer_spread_db: 10}}
  - {name: learned, label: learned 3 interferers, scenario: *three}
  - {name: tracking, label: tracking 3 bits, scenario: &coarse {converter_bits: 3}}
  - {name: learned, label: learned 3 bits, scenario: *coarse}
  - {name: tracking, label: tracking uneven, scenario: {noise_spread_db: 15}}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
