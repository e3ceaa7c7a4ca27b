# A deployed cell: UMa on one resource block, at a dual-polarised panel, with clock errors.
# 50 users, count unknown. Needs the extra `sionna`.
version: 3
scenario:
  {channel: uma, grid: 12x8, panel: 4x4x2, speed_kmh: 30, power: uniform,
   frequency_offset_hz: 350, timing_offset_s: 1.7e-6}
decoders:
  - {name: tracking, label: tracking 30 km/h}
  - {name: learned, label: learned 30 km/h}
  - {name: tracking, label: tracking time samples, scenario: &time {time_samples: true}}
  - {name: learned, label: learned time samples, scenario: *time}
  - {name: tracking, label: tracking 4x8x1, scenario: &wide {panel: 4x8x1}}
  - {name: learned, label: learned 4x8x1, scenario: *wide}
  - {name: tracking, label: tracking 120 km/h, scenario: &fast {speed_kmh: 120}}
  - {name: learned, label: learned 120 km/h, scenario: *fast}
  - {name: tracking, label: tracking open loop, scenario: &open {power: open_loop}}
  - {name: learned, label: learned open loop, scenario: *open}
  - {name: tracking, label: tracking full power, scenario: &full {power: full}}
  - {name: learned, label: learned full power, scenario: *full}
  - {name: tracking, label: tracking late, scenario: &late {panel: 1x32x1, time_samples: true, timing_offset_s: 5.0e-6}}
  - {name: learned, label: learned late, scenario: *late}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
