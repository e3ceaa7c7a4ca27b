# CEFURA's setting: 49 access points of 2 antennas, 10 mW against -84 dBm, 100 bits in 3,200 uses.
# We process all antennas centrally. A short form: 'sweep.num_active=[100]' max_frames=1
version: 4
scenario:
  {access_points: 49, num_antennas: 98, area_m: 550, angular_spread_deg: 10, shadowing_db: 4, rho: 1,
   power: full, transmit_power_dbm: 10, noise_dbm: -84, channel_uses: 3200, message_bits: 100}
sweep:
  num_active: [100, 400, 1200, 1600]
decoders: [learned]
with_paper: false  # it loses every message here
with_genie: false
min_frames: 2
max_frames: 6
max_messages: 800
target_errors: null
