# The shipped `receiver`. Needs the extra `sionna`.
# Kept out, to test on: UMi, ray-traced cities, the 4x8x1 panel, and 65 to 127 antennas.
version: 5
receiver:
  width: 80
  opening_steps: 4
  detection_steps: 1
  without: [bridge_*, past_a_collision_*, whole_covariances.*, whole_directions.*, covariance_*.exchange, forecast_at_any_phase_*.exchange,
            direction_*.exchange, doppler*.exchange, same_drift.exchange, channel_model.exchange, "*_of_previous_head", "*_of_previous_tail"]
steps: 66
batch_size: 1
learning_rate: 0.002
rehearsals: 4
memory: 6000
validation_frames: 1
validate_every: 1000
save_every: 2
scenario: {power: uniform}
# Small codebooks have more collisions to learn from.
mixture:
  # On a grid, with clock errors.
  - &cell {channel: uma, grid: 12x8, panel: 4x4x2, speed_kmh: [0, 160], num_active: [25, 55], snr_db: [5, 12],
           spread_db: [5, 25], frequency_offset_hz: [0, 600], timing_offset_s: [0, 2.3e-6], num_bits: [10, 12]}
  - {<<: *cell, power: open_loop, speed_kmh: [0, 60], num_active: [40, 55], num_bits: [11, 12]}
  - {<<: *cell, power: open_loop, speed_kmh: [0, 60], num_active: [25, 50], open_loop_target_dbm: [-99, -96]}
  - {<<: *cell, power: full, speed_kmh: [0, 60], num_active: [30, 55], num_bits: [11, 12]}
  - {<<: *cell, power: open_loop, speed_kmh: [15, 45], num_active: [45, 75], num_bits: 12}
  - {<<: *cell, speed_kmh: [90, 150], num_active: [60, 80], snr_db: [8, 11], spread_db: [15, 22], num_bits: 12}
  - {<<: *cell, speed_kmh: [80, 150], num_active: [40, 60], snr_db: [8, 11], spread_db: [15, 22], num_bits: [11, 12]}
  - {<<: *cell, codebook: shuffled_dft, prefix_share: 0.201, timing_offset_s: [4.0e-6, 6.7e-6], speed_kmh: [0, 60], num_active: [35, 55], num_bits: [11, 12]}
  - {<<: *cell, panel: 2x8x2, codebook: shuffled_dft, grid: 24x4, num_slots: [2, 8], num_bits: [9, 12]}
  - {<<: *cell, panel: null, num_antennas: [16, 48], grid: 48x2, speed_kmh: [0, 60], timing_offset_s: 0, num_slots: [5, 8], num_bits: 12}
  - &rays {<<: *cell, channel: delay_doppler, angular_spread_deg: [1, 20], panel: 2x4x2, num_active: [5, 35], gap_symbols: [0, 6],
           grid: 6x16, codebook: shuffled_dft, snr_db: [5, 25], num_slots: [2, 8]}
  - &late {<<: *rays, panel: null, grid: 12x8, codebook: dft, gap_symbols: 0, prefix_share: 0.201, timing_offset_s: [2.0e-6, 6.7e-6],
     frequency_offset_hz: [0, 1500], angular_spread_deg: [5, 25], num_active: [15, 50], snr_db: [8, 15], num_slots: [5, 8]}
  - {<<: *late, panel: 4x4x2, codebook: shuffled_dft, frequency_offset_hz: [2000, 3600], timing_offset_s: [0, 2.3e-6], prefix_share: 0.0715,
     speed_kmh: [0, 60]}
  # Late paths that imitate a neighbouring codeword.
  - &aliased {grid: 48x2, rho: 1, delay_spread_s: [1.0e-8, 1.0e-7], timing_offset_s: [2.0e-7, 9.0e-7], num_active: [5, 25], snr_db: [10, 28], spread_db: [0, 10],
              num_slots: [5, 8]}
  - {<<: *aliased, grid: 24x4, timing_offset_s: [5.0e-7, 1.8e-6], num_antennas: [8, 32]}
  - &street {<<: *cell, channel: streets, codebook: shuffled_dft, speed_kmh: [0, 60], angular_spread_deg: [2, 10],
             num_active: [30, 55], sector_deg: [25, 70], snr_db: [8, 13], spread_db: [0, 3], num_bits: [11, 12]}
  - {<<: *street, spread_db: 0, num_active: [25, 50], frequency_offset_hz: [200, 500], timing_offset_s: [1.0e-6, 2.0e-6]}
  - {<<: *street, spread_db: [5, 25]}
  - {<<: *street, spread_db: [15, 22], num_active: [40, 55], num_bits: 12, angular_spread_deg: [1, 6]}
  - {grid: 12x4, num_antennas: [2, 12], num_active: [1, 10], speed_kmh: [0, 30], snr_db: [8, 35], spread_db: [0, 15], num_bits: [7, 12],
     frequency_offset_hz: [0, 800], timing_offset_s: [0, 2.0e-6], codebook: shuffled_dft, num_slots: [1, 12], delay_spread_s: [0, 3.0e-7]}
  # Devices that start at any time.
  - {<<: *cell, arrival_rate: [1.5, 5.0], arrival_slots: 8, num_slots: [6, 9], speed_kmh: [0, 100], snr_db: [6, 12], spread_db: [10, 25]}
  - {<<: *rays, arrival_rate: [0.2, 2.0], arrival_slots: 10, num_slots: [2, 8], grid: 12x8, snr_db: [3, 25], speed_kmh: [0, 80]}
  - {rho: [0.8, 1], arrival_rate: [0.1, 5.0], arrival_slots: 9, num_slots: [4, 12], num_antennas: [4, 48], snr_db: [3, 20], spread_db: [0, 15], num_bits: [8, 12]}
  - {rho: [0.95, 1], arrival_rate: [1.0, 15.0], arrival_slots: [2, 3], num_slots: [5, 8], num_antennas: [8, 48], snr_db: [3, 20], spread_db: [0, 15], num_bits: [10, 12]}
  # Flat multipath.
  - &flat {channel: uma, speed_kmh: [60, 200], num_active: [25, 55], snr_db: [6, 13], spread_db: [0, 6], num_bits: [10, 12]}
  - {<<: *flat, speed_kmh: [90, 190], spread_db: 0, num_bits: [9, 12]}
  - &faint {<<: *flat, speed_kmh: [0, 50], snr_db: [1, 4], spread_db: [0, 1], num_antennas: [24, 40]}
  - {<<: *faint, speed_kmh: [15, 45], snr_db: [1, 3], spread_db: 0, num_active: [40, 55], num_bits: 12}
  - {<<: *faint, speed_kmh: [20, 40], snr_db: [1.5, 2.5], spread_db: 0, num_active: [45, 55], num_bits: 12, num_antennas: 32}
  - {<<: *faint, snr_db: [0.5, 3], num_active: [20, 50], num_bits: 12}
  - {<<: *faint, channel: delay_doppler, angular_spread_deg: [3, 25], num_bits: [9, 12]}
  - {<<: *flat, channel: delay_doppler, angular_spread_deg: [1.5, 20], speed_kmh: [20, 250], spread_db: [0, 20], num_antennas: [8, 64], num_slots: [2, 10]}
  - {<<: *flat, channel: delay_doppler, angular_spread_deg: [3, 20], array: distributed, speed_kmh: [0, 150], num_slots: [3, 8], num_bits: [9, 12]}
  - {<<: *flat, channel: rician, rician_k_db: [6, 14], speed_kmh: [150, 300], spread_db: [0, 1], num_antennas: [24, 40]}
  - {<<: *flat, channel: streets, angular_spread_deg: [2, 20], speed_kmh: [10, 250], num_active: [15, 45], snr_db: [5, 15], spread_db: [0, 10]}
  - {<<: *flat, channel: rician, rician_k_db: [-3, 8], speed_kmh: [30, 200], snr_db: [-2, 4], spread_db: [10, 25], num_antennas: [16, 64]}
  - &row {channel: ula, rho: 0, angular_spread_deg: [2, 10], num_active: [10, 30], num_antennas: [32, 64], power: cell, min_distance_m: 35, snr_db: [6, 14],
          num_bits: [10, 12]}
  - {<<: *row, num_antennas: [56, 64]}
  - {<<: *row, num_antennas: 64, angular_spread_deg: [3, 7], num_active: [15, 25], num_bits: [9, 12]}
  - {<<: *row, num_antennas: 64, angular_spread_deg: [4, 6], num_active: [18, 30], num_bits: [11, 12]}
  - {<<: *row, num_antennas: [56, 64], power: uniform, spread_db: [3, 20], sector_deg: [15, 60], num_active: [6, 20]}
  - {<<: *row, rho: [0, 0.95], power: uniform, spread_db: [0, 20], angular_spread_deg: [0.7, 6], num_antennas: [16, 40]}
  # Independent antennas.
  - {rho: [0.5, 0.75], num_active: [30, 60], snr_db: [7, 14], power: equal, num_bits: [11, 12]}
  - {rho: [0.48, 0.64], num_active: [40, 55], snr_db: [9, 12], power: equal, num_bits: 12}
  - {rho: [0.85, 1], num_active: [10, 60], snr_db: [-0.5, 4], spread_db: [0, 3], frequency_offset_hz: [0, 200], num_antennas: [24, 50], num_bits: [10, 12]}
  - {rho: [0.7, 1], rho_spread: [0, 0.2], num_active: [5, 40], num_antennas: [4, 16], snr_db: [5, 20], spread_db: [0, 20], num_slots: [2, 12], num_bits: [8, 12]}
  - {rho: [0.85, 1], num_active: [20, 110], snr_db: [5, 20], spread_db: [0, 15], num_bits: [8, 12], num_slots: [1, 5], num_antennas: [16, 64],
     num_interferers: [0, 3], interferer_spread_db: 10, noise_error_db: [-3, 3], noise_spread_db: [0, 10]}
  - {rho: [0.85, 1], num_active: [80, 250], codeword_length: [150, 250], snr_db: [0, 5], power: equal, num_slots: [3, 5], frequency_offset_hz: [0, 300]}
  - &ladder {rho: [0, 0.2], num_active: [2, 12], power: ladder, ladder_step_db: [2, 6], snr_db: [3, 14], num_antennas: [16, 64], num_bits: [9, 12], codeword_length: [48, 100]}
  - {<<: *ladder, rho: 0, num_active: [7, 12], ladder_step_db: [2.5, 4.5], num_antennas: [24, 40], num_bits: [7, 11], codeword_length: 64}
  - {rho: [0, 1], num_active: [0, 8], codeword_length: [16, 48], num_bits: [6, 10], snr_db: [0, 40], spread_db: [0, 30], num_antennas: [1, 32], num_slots: [1, 6]}
  # Collisions, a weak first sub-slot, interferers who come and go, and next to no noise.
  - {rho: [0.88, 1], num_active: [10, 30], codeword_length: [48, 64], num_bits: [6, 8], snr_db: [5, 20], spread_db: [0, 25], num_slots: [2, 8]}
  - {rho: [0.95, 1], num_active: [10, 30], snr_db: [-1, 5], spread_db: [0, 25], first_slot_power: [0.1, 1.5], num_bits: [10, 12],
     num_interferers: [0, 2], interferer_db: [0, 10], interferer_rho: [0, 1]}
  - &clean {rho: 1, num_active: [1, 3], num_antennas: [1, 4], snr_db: [25, 115], spread_db: [0, 15], num_slots: [2, 12], noise_error_db: [0, 20]}
  - {<<: *clean, grid: 12x8, codebook: shuffled_dft, delay_spread_s: 0, num_active: 1, num_antennas: [1, 2]}
  - {<<: *clean, grid: 12x4, codebook: shuffled_dft, delay_spread_s: [0, 2.0e-7], num_antennas: [2, 32], num_slots: [2, 6], snr_db: [25, 100]}
  - {<<: *clean, rho: [0.8, 1], power: ladder, ladder_step_db: [5, 12], num_active: [1, 5], num_antennas: [8, 64], snr_db: [10, 80],
     codeword_length: 32, num_bits: 9, num_slots: [2, 6], noise_error_db: 0}
  - {<<: *clean, grid: 12x8, codebook: shuffled_dft, delay_spread_s: 0, num_antennas: [1, 8], snr_db: [60, 90], noise_error_db: [40, 50]}
  - {<<: *clean, rho: [0.9, 1], num_active: [1, 12], num_antennas: [1, 32], snr_db: [60, 90], noise_error_db: [40, 50], num_bits: [8, 12]}
  # A few devices on a few antennas, as a listener hears them.
  - &few {rho: 1, num_active: [1, 2], num_antennas: [1, 2], snr_db: [12, 40], spread_db: [0, 6], num_slots: [4, 12]}
  - {<<: *few, rho: [0.9, 1], num_antennas: [1, 4], frequency_offset_hz: [0, 500]}
  - {<<: *few, rho: null, speed_kmh: [0, 30], grid: 12x8, codebook: shuffled_dft, num_active: [1, 5], num_antennas: [1, 8], snr_db: [15, 35],
     frequency_offset_hz: [0, 2500], timing_offset_s: [0, 2.3e-6]}
  # The paper's cell, and packets.
  - {power: cell, num_active: [5, 25], rho: [0, 0.5], snr_db: [6, 14], num_slots: [3, 8], num_bits: [10, 12]}
  - {power: cell, num_active: [10, 35], check_bits: 24}
  - {rho: [0.25, 0.45], power: equal, num_active: [20, 45], num_bits: [11, 12], num_slots: [4, 6]}
  - {<<: *flat, channel: delay_doppler, angular_spread_deg: [1.5, 5], speed_kmh: [100, 250], spread_db: 0, num_active: [25, 50], num_bits: 12, check_bits: [12, 24]}
  # Deep fades.
  - {<<: *flat, channel: delay_doppler, angular_spread_deg: [0.5, 3], speed_kmh: [50, 250], num_active: [5, 25], num_antennas: [2, 32], snr_db: [8, 20],
     normalize_fading: false}
  # A receiver whose phase jumps, and interferers who repeat themselves.
  - &jumps {rho: [0.95, 1], phase_jump_deg: [90, 180], num_active: [2, 15], num_antennas: [4, 16], snr_db: [7, 15], spread_db: [0, 15], num_bits: [9, 12]}
  - {<<: *jumps, phase_jump_deg: [20, 180], num_active: [10, 40], num_antennas: [8, 48]}
  - {<<: *jumps, rho: null, speed_kmh: [0, 40], grid: 12x4, codebook: shuffled_dft, num_active: [1, 12], num_bits: [8, 11], snr_db: [10, 25]}
  - &pilots {rho: [0.9, 1], interferers_repeat: true, num_interferers: [1, 6], interferer_db: [0, 15], interferer_spread_db: [0, 6], num_active: [0, 3],
             num_antennas: [8, 48], snr_db: [5, 15], spread_db: [0, 10], num_bits: [9, 12]}
  - {<<: *pilots, num_active: [0, 30], codeword_length: [48, 128], num_antennas: [4, 40], interferer_db: [-5, 20], num_slots: [3, 10]}
  # Short and long codewords, and other codebooks.
  - {rho: [0.85, 1], codeword_length: [6, 20], num_active: [1, 4], num_antennas: [4, 64], snr_db: [12, 30], spread_db: [0, 10], num_bits: [8, 12], num_slots: [2, 8]}
  - {rho: [0.8, 1], codeword_length: [256, 1024], num_active: [5, 50], num_antennas: [4, 40], snr_db: [1, 18], spread_db: [0, 10], num_slots: [3, 6]}
  - {rho: [0.8, 1], codebook: gaussian, codeword_length: [32, 100], num_active: [5, 30], snr_db: [3, 15], spread_db: [0, 20], num_bits: [8, 10], num_slots: [3, 8]}
  # Large codebooks and large arrays.
  - {rho: [0.8, 1], num_active: [8, 30], num_bits: [13, 17], snr_db: [1, 10], spread_db: [0, 10], num_slots: [3, 4]}
  - {rho: [0.6, 1], num_active: [3, 12], num_antennas: [128, 400], snr_db: [-7, 3], spread_db: [0, 10], codeword_length: 48, num_bits: 10, num_slots: [2, 4]}
  - {rho: [0.8, 1], num_active: [1, 8], num_antennas: [300, 2048], snr_db: [-10, 15], spread_db: [0, 10], codeword_length: [32, 64], num_bits: [9, 10], num_slots: [3, 5]}
