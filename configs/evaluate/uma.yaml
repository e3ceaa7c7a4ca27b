# 50 users at 10 to 30 dB on 3GPP TR 38.901 UMa, count unknown. Needs the extra `sionna`.
version: 1
scenario: {channel: uma, speed_kmh: 3, power: uniform}
sweep:
  speed_kmh: [3, 30, 120]
decoders: [tracking]
max_frames: 200
target_errors: 300
