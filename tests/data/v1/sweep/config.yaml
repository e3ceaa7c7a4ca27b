version: 1
scenario:
  num_active: 4
  num_antennas: 32
  codeword_length: 32
  num_bits: 8
  num_slots: 4
  noise_var: 1.0
  snr_db: 10.0
  ebn0_db: null
  power: ladder
  ladder_step_db: 5.0
  spread_db: 20.0
  inversion: 0.5
  cell_radius_m: 500.0
  min_distance_m: 1.0
  first_slot_power: 1.0
  slot_power: null
  channel: rayleigh
  rho: null
  speed_kmh: null
  carrier_hz: 3500000000.0
  slot_duration_s: 0.0005
  angular_spread_deg: 5.0
  sector_deg: 60.0
  rician_k_db: 10.0
  codebook: dft
  codebook_seed: 0
  parity: null
sweep:
  snr_db:
  - 4
decoders:
- name: paper
  label: null
  known_count: null
  options: {}
  grid: {}
  scenario: {}
- name: separate
  label: null
  known_count: null
  options: {}
  grid: {}
  scenario: {}
known_count: false
with_paper: true
seed: 0
purpose: test
min_frames: 10
max_frames: 2
target_errors: 200
workers: 1
scheduler: null
out: sweep
