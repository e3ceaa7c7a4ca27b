# Where `learned` breaks down in load: K against M at 10 dB and rho = 0.9, count unknown.
version: 1
scenario: {rho: 0.9}
sweep:
  num_active: [25, 50, 100, 150]
  num_antennas: [8, 16, 32]
decoders: [tracking]
with_paper: false  # it loses every message here
min_frames: 8
max_frames: 12
