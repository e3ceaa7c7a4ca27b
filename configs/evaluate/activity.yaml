# Activity detection on its own, at the sizes of Fengler et al., arXiv:1910.11266.
version: 2
scenario:
  num_devices: 2000
  num_active: 50
  num_antennas: 32
  num_slots: 1
  codebook: gaussian
  snr_db: 3
sweep:
  num_active: [50, 150]
detectors:
  - ml
  - amp
  - {name: amp, label: amp told the gain, options: {gain: 2}}
max_frames: 100
target_errors: null
