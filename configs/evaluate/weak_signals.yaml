# Where `learned` breaks down in SNR: 50 users at equal gains, count unknown.
version: 1
sweep:
  snr_db: [0, 2, 4]
  rho: [0.9, 1]
decoders: [tracking]
with_paper: false  # it loses every message here
max_frames: 20
