# Users with equal gains who share directions: does the confidence of `learned` still hold?
version: 2
scenario: {channel: rician, rician_k_db: 10, speed_kmh: 250}
decoders:
  - {name: learned, label: line of sight}
  - {name: learned, label: narrow multipath, scenario: {channel: delay_doppler, speed_kmh: 200, angular_spread_deg: 2}}
  - {name: learned, label: narrow array, scenario: {channel: ula, speed_kmh: null, rho: 0.7, angular_spread_deg: 1, num_active: 30}}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 40
target_errors: null
