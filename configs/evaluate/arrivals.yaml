# Messages of 8 sub-slots that start at any time, in the deployed cell. Needs the extra `sionna`.
# At 3.75 arrivals a sub-slot, 30 are on the air. A short form: 'sweep.arrival_rate=[1]' max_frames=1
version: 4
scenario:
  {channel: uma, grid: 12x8, panel: 4x4x2, speed_kmh: 30, power: uniform,
   frequency_offset_hz: 350, timing_offset_s: 1.7e-6, arrival_rate: 3.75, arrival_slots: 64}
sweep:
  arrival_rate: [1.25, 3.75, 6.25]
decoders: [learned]
max_frames: 5
target_errors: null
