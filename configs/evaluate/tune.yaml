# The search behind the defaults of `paper`, on tuning frames that no reported figure uses.
version: 1
purpose: tuning
scenario: {num_active: 12, power: ladder, ladder_step_db: 5}
sweep:
  snr_db: [-1, 10]
decoders:
  - name: paper
    grid: {alpha: [0.01, 0.1, 1], beta: [0.01, 0.1, 1, 10]}
  - name: paper
    grid: {threshold: [0.4, 0.7, 2]}
max_frames: 40
target_errors: null
