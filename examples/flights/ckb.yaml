# Which airline should you take from New York? All 336,776 flights that left it in 2013.

params:
  late_minutes: 15      # a flight is late if it arrives more than this behind schedule
  min_flights: 300      # routes flown less often than this say too little

stages:
  nyc:
    run: python3 fetch.py "$out"

  arrivals:
    sql: |
      SELECT carrier, origin, dest, month, arr_delay, arr_delay > $late_minutes AS is_late
      FROM nyc.flights
      WHERE arr_delay IS NOT NULL   -- cancelled and diverted flights have NA here

  routes:
    sql: |
      SELECT dest, carrier, count(*) AS flights, avg(is_late::int) AS late_share
      FROM arrivals
      GROUP BY dest, carrier

  most_punctual:
    sql: |
      SELECT * FROM routes
      WHERE flights >= $min_flights
      QUALIFY row_number() OVER (PARTITION BY dest ORDER BY late_share, carrier) = 1

  best_airlines:
    sql: |
      SELECT dest, airports.name AS airport, airlines.name AS airline, flights, late_share
      FROM most_punctual
      JOIN nyc.airlines USING (carrier)
      LEFT JOIN nyc.airports ON faa = dest
      ORDER BY flights DESC, dest

  by_month:
    sql: |
      SELECT month, count(*) AS flights, avg(is_late::int) AS late_share
      FROM arrivals
      GROUP BY month
      ORDER BY month
