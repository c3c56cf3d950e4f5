# Delays out of New York, from a file of flights for each day. README.md shows how to get the files.

sources:
  flights: days/{day:date}.csv

stages:
  daily:
    each: day
    sql: |
      SELECT origin, count(*) AS flights, count(*) FILTER (WHERE arr_delay > 15) AS late
      FROM flights
      GROUP BY origin

  rolling_week:
    each: day
    window: {daily: 7 days}
    sql: |
      SELECT origin, count(DISTINCT day) AS days, sum(late)::double / sum(flights) AS late_share
      FROM daily
      GROUP BY origin

  # This stage has no `each`, so it gets all the weeks as one table, with a `day` column.
  worst_weeks:
    sql: |
      SELECT origin, day AS last_day, late_share
      FROM rolling_week
      WHERE days = 7
      QUALIFY row_number() OVER (PARTITION BY origin ORDER BY late_share DESC, day) = 1
      ORDER BY origin
