model:
  name: van_der_pol
  mu: 2.0
  gamma: 1.0
solver:
  name: auto
  tol: 1.0e-08
simulation:
  y0: [1, 3]
  t_final: 0.2
  rtol: 1.0e-05
  samples: 5
  set_point: [0.5, 0]
  limits: 4
  fixed_gain: false
  hold_gain: false
  baseline: true
  uncontrolled: true
