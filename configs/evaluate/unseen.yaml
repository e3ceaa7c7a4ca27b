# Channel families and numbers of antennas that the shipped `learned` never trained on.
version: 2
scenario: {channel: umi, speed_kmh: 120, power: uniform}
decoders:
  - {name: tracking, label: tracking UMi}
  - {name: learned, label: learned UMi}
  - {name: tracking, label: tracking Rician M=96, scenario: &many {channel: rician, rician_k_db: 5, num_antennas: 96, snr_db: 0}}
  - {name: learned, label: learned Rician M=96, scenario: *many}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
