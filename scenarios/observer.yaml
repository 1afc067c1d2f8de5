# A Van der Pol oscillator brought to rest from noisy samples of its position alone.
model:
  name: van_der_pol
  mu: 2
solver: auto
simulation:
  y0: [1, 3]
  t_final: 8
  samples: 161
  sample_period: 0.05
  observer:
    C: [1, 0]
    W: 1                  # the intensity of the noise in the plant
    V: 0.001              # and in the sensor
    y0: [0, 0]            # the first estimate
    noise: 0.02
    seed: 0
