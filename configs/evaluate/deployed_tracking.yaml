# The settings of `deployed` under the receiver's other name.
version: 3
scenario:
  {channel: uma, grid: 12x8, panel: 4x4x2, speed_kmh: 30, power: uniform,
   frequency_offset_hz: 350, timing_offset_s: 1.7e-6}
decoders:
  - {name: tracking, label: tracking 30 km/h}
  - {name: tracking, label: tracking time samples, scenario: {time_samples: true}}
  - {name: tracking, label: tracking 4x8x1, scenario: {panel: 4x8x1}}
  - {name: tracking, label: tracking 120 km/h, scenario: {speed_kmh: 120}}
  - {name: tracking, label: tracking open loop, scenario: {power: open_loop}}
  - {name: tracking, label: tracking full power, scenario: {power: full}}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
