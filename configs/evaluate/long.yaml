# Messages of 60 bytes in the deployed cell; lag.csv has the rows as streamed. Needs `sionna`.
# A short form: max_frames=1
version: 4
scenario:
  {channel: uma, grid: 12x8, panel: 4x4x2, speed_kmh: 30, power: uniform,
   frequency_offset_hz: 350, timing_offset_s: 1.7e-6, num_slots: 40}
decoders: [learned]
with_paper: false  # it loses every message here
with_genie: false
max_frames: 8
target_errors: null
