# Independent fading, where `learned` has only gains to go by: 10 users in 4 dB steps.
version: 1
scenario: {num_active: 10, power: ladder, ladder_step_db: 4}
decoders: [tracking]
max_frames: 1000
target_errors: 1000
