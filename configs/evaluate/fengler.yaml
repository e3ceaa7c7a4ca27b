# Figure 8 of Fengler et al., arXiv:1910.11266: the tree code with ML, K = 100, M = 300.
# A codeword is listed above a quarter of the true gain, 3 Eb/N0, so the threshold below belongs
# to -7 dB: it is 0.119 at -8 dB and 0.188 at -6 dB. Power is flat over the sub-slots.
version: 1
scenario:
  num_active: 100
  num_antennas: 300
  codebook: random_phase
  ebn0_db: -7
decoders:
  - name: coupled
    options: {threshold: 0.150}
with_paper: false  # it loses every message here
max_frames: 40
target_errors: null
