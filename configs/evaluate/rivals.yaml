# Our receiver beside grant-free access with pilots, in the deployed cell. Needs the extra `sionna`.
# The rival's options were chosen on tuning frames. A short form: 'sweep.num_active=[5]' max_frames=1
version: 4
scenario:
  {channel: uma, grid: 12x8, panel: 4x4x2, speed_kmh: 30, power: uniform,
   frequency_offset_hz: 350, timing_offset_s: 1.7e-6}
sweep:
  num_active: [25, 50, 75]
decoders:
  - {name: learned, label: learned 30 km/h}
  - {name: pilots, label: pilots 30 km/h}
  - {name: learned, label: learned 120 km/h, scenario: &fast {speed_kmh: 120}}
  - {name: pilots, label: pilots 120 km/h, scenario: *fast, options: {turn: 0.2, delay: 0.07}}
  - {name: learned, label: learned open loop, scenario: &controlled {power: open_loop}}
  - {name: pilots, label: pilots open loop, scenario: *controlled}
  - {name: learned, label: learned full power, scenario: &full {power: full}}
  - {name: pilots, label: pilots full power, scenario: *full}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 8
max_messages: 400
min_frames: 4
target_errors: null
