# The same drops at 30 km/h, with one more difficulty each.
version: 2
scenario: {channel: uma, grid: 12x8, speed_kmh: 30, power: uniform}
decoders:
  - {name: tracking, label: tracking 10 to 50 dB, scenario: &range {spread_db: 40}}
  - {name: learned, label: learned 10 to 50 dB, scenario: *range}
  - {name: tracking, label: tracking clocks, scenario: &clocks {frequency_offset_hz: 350, timing_offset_s: 1.7e-6}}
  - {name: learned, label: learned clocks, scenario: *clocks}
  - {name: tracking, label: tracking 48x2, scenario: &wide {grid: 48x2}}
  - {name: learned, label: learned 48x2, scenario: *wide}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 100
target_errors: null
