# A codebook for a small, crowded system, learned through the shipped receiver. steps=3 takes seconds.
version: 4
codebook: {papr_db: null, depth: 2}
scenario: {num_active: 13, num_antennas: 8, codeword_length: 12, num_bits: 7, num_slots: 4, rho: 0.98,
           snr_db: 12, codebook: dft}
steps: 400
batch_size: 4
learning_rate: 0.03
validation_frames: 12
validate_every: 100
