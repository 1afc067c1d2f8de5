# A cart that carries its pole through two moves, with integral action against a steady wind.
model:
  name: cart_pole
solver: auto
simulation:
  y0: [0, 0, 0, 0]        # position, angle, and their rates
  t_final: 24
  samples: 241
  set_point:
    times: [0, 2, 12]
    values: [[0, 0, 0, 0], [1, 0, 0, 0], [-0.5, 0, 0, 0]]
    interpolation: step
  plant:                  # what is simulated: the model, but for this
    pole_mass: 0.2
  disturbance: [0, 0, 0.3, 0]
  integral:
    C: [1, 0, 0, 0]
    weight: 1
  limits: {low: -10, high: 10}
  uncontrolled: false
