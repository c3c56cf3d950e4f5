cleaning:
  flats: [area, rent]
  districts: [minutes_to_centre]

model_options:
  test_size: 0.25
  random_state: 3
  alpha: 1.0
  features: [area, rooms, minutes_to_centre]
