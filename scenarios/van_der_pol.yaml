# A Van der Pol oscillator taken off its limit cycle, beside the fixed LQR gain.
model:
  name: van_der_pol
  mu: 2
  gamma: 1
solver: auto
simulation:
  y0: [1, 3]
  t_final: 20
  samples: 201
  baseline: true
