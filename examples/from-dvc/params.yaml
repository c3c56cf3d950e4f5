seed: 7

simulate:
  days: 240
  stations: [harbour, park, station]

clean:
  max_rentals: 900

featurize:
  comfortable_celsius: 21
  use_rain: true

split:
  test_share: 0.25

train:
  ridge:
    penalty: 1.0
    steps: 150
  mean:
    shrink: 0.0

evaluate:
  digits: 3

plot:
  width: 480
  colour: steelblue
