# A deployed cell: UMa on one resource block, at a dual-polarised panel, with clock errors.
# 50 users, count unknown. Needs the extra `sionna`.
version: 3
scenario:
  {channel: uma, grid: 12x8, panel: 4x4x2, speed_kmh: 30, power: uniform,
   frequency_offset_hz: 350, timing_offset_s: 1.7e-6}
decoders:
  - {name: learned, label: learned 30 km/h}
  - {name: learned, label: learned time samples, scenario: {time_samples: true}}
  - {name: learned, label: learned 4x8x1, scenario: {panel: 4x8x1}}
  - {name: learned, label: learned 120 km/h, scenario: {speed_kmh: 120}}
  - {name: learned, label: learned open loop, scenario: {power: open_loop}}
  - {name: learned, label: learned full power, scenario: {power: full}}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
