# A pole on a cart, raised from a tilt of one radian, beside the fixed LQR gain.
model:
  name: cart_pole
  cart_mass: 1
  pole_mass: 0.1
  length: 0.5
  gamma: 0.1
solver: auto
simulation:
  y0: [0, 1, 0, 0]        # position, angle, and their rates
  t_final: 10
  samples: 201
  baseline: true
