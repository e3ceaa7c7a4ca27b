# Users up to 5 µs late, twice the cyclic prefix, at one row of 32 antennas. Needs `sionna`.
version: 3
scenario:
  {channel: uma, grid: 12x8, speed_kmh: 30, power: uniform, time_samples: true,
   frequency_offset_hz: 350, timing_offset_s: 5.0e-6}
decoders: [tracking, learned]
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
