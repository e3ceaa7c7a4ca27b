# 50 users at 10 to 30 dB on UMa, on one resource block, count unknown. Needs the extra `sionna`.
version: 2
scenario: {channel: uma, grid: 12x8, speed_kmh: 30, power: uniform}
sweep:
  speed_kmh: [3, 30, 120]
decoders: [tracking, learned]
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
