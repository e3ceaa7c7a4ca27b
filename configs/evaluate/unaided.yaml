# The deployed cell without timing advance, or without disciplined clocks. Needs the extra `sionna`.
# Both are sent sample by sample, with their interference. A short form: max_frames=1
version: 4
scenario:
  {channel: uma, grid: 12x8, panel: 4x4x2, speed_kmh: 30, power: uniform, codebook: shuffled_dft,
   time_samples: true, frequency_offset_hz: 350, timing_offset_s: 1.7e-6}
decoders:
  - {name: learned, label: learned 6.7 us, scenario: {timing_offset_s: 6.7e-6, prefix_share: 0.201}}
  - {name: learned, label: learned 3.5 kHz, scenario: {frequency_offset_hz: 3500}}
with_paper: false  # it loses every message here
with_genie: false
max_frames: 10
target_errors: null
