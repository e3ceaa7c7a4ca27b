# Flat UMa, 50 users, count unknown. Needs the extra `sionna`.
version: 2
scenario: {channel: uma, speed_kmh: 120, power: uniform}
decoders:
  - {name: tracking, label: tracking 120 km/h}
  - {name: learned, label: learned 120 km/h}
  - {name: tracking, label: tracking equal, scenario: &equal {power: equal}}
  - {name: learned, label: learned equal, scenario: *equal}
  - {name: tracking, label: tracking 2 dB, scenario: &weak {speed_kmh: 30, power: equal, snr_db: 2}}
  - {name: learned, label: learned 2 dB, scenario: *weak}
  - {name: tracking, label: tracking shuffled, scenario: &shuffled {speed_kmh: 30, array: shuffled}}
  - {name: learned, label: learned shuffled, scenario: *shuffled}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
