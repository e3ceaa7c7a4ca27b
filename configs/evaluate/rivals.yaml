# Our receiver beside grant-free access with pilots, in the deployed cell. Needs the extra `sionna`.
# Both send the same payload with the same energy: 96 bits, or 72 where ours has 24 check bits.
# The rival's options were chosen on tuning frames. A short form: 'sweep.num_active=[5]' max_frames=1
version: 5
scenario:
  {channel: uma, grid: 12x8, panel: 4x4x2, speed_kmh: 30, power: uniform,
   frequency_offset_hz: 350, timing_offset_s: 1.7e-6}
sweep:
  num_active: [50, 75]
  check_bits: [0, 24]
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
with_stream: false
max_frames: 30
max_messages: 1500
min_frames: 4
target_errors: null
