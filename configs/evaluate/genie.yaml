# The analytic prediction against the simulated genie; no decoder runs.
version: 1
scenario: {num_active: 10, power: ladder}
sweep:
  ladder_step_db: [1, 2, 3, 4, 5]
with_paper: false
max_frames: 3000
target_errors: null
