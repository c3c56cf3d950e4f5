-- Dates
year(d) ; quarter(ts) ; week(d) ; second(ts) ; dayofmonth(d) ; dayofyear(ts) ; dayofweek(d) ; weekday(d) ; isodow(d) ; weekofyear(d)
isoyear(d) ; yearweek(d) ; millisecond(ts) ; microsecond(ts) ; dayname(d) ; monthname(ts) ; date(ts) ; date('2024-02-03') ; last_day(ts)
make_timestamp(2024, 2, 29, id, 5, 7.25) ; make_timestamp(n * 1000000) ; epoch(ts) ; epoch(d) ; epoch(ts - TIMESTAMP '2024-01-01')
epoch_us(ts) ; epoch_ms(ts + INTERVAL 2 SECOND) ; epoch_ms(n * 86400001)
strptime('31/01/2024', '%d/%m/%Y') ; strptime('2024-03', '%Y-%m') ; strptime('Mar 5 2024 1:02 PM', '%b %d %Y %I:%M %p')
strptime('2024-03-01 10:00:00.123456+09:00', '%Y-%m-%d %H:%M:%S.%f%z') ; try_strptime(s, '%Y') ; strptime('10:30', '%H:%M')
strftime(d, '%Y/%m/%d %a %j') ; strftime(ts, '%H:%M:%S.%f %g %%f') ; strftime('%-d %B', ts) ; strftime(d, '%H:%M')
! strptime(w, '%Y') ; strptime('2024-02-30', '%Y-%m-%d') ; datediff('fortnight', d, e) ; datediff(d) ; error('no')
d + n * INTERVAL 1 DAY ; ts - INTERVAL 90 MINUTE * i ; d + INTERVAL (n) MONTH ; d + INTERVAL (id) HOUR ; ts + INTERVAL 1 DAY * 1.5
d + to_days(i) ; ts + to_seconds(n) ; d + to_years(i) ; date_add(d, INTERVAL 1 MONTH) ; date_add(d, INTERVAL 5 HOUR) ; date_add(d, i)
datediff('year', d, e) ; datediff('quarter', d, e) ; date_diff('month', e, d) ; datediff('week', d, e) ; datediff('day', ts, e)
datediff('hour', ts, e) ; datediff('minute', d, ts) ; datediff('second', d, ts) ; datediff('millisecond', d, ts)
date_sub('month', d, e) ; date_sub('month', e, d) ; datesub('year', d, e) ; date_sub('day', ts, e) ; date_sub('hour', e, ts)
time_bucket(INTERVAL 1 WEEK, d) ; time_bucket(INTERVAL 15 MINUTE, ts) ; time_bucket(INTERVAL 3 MONTH, ts) ; time_bucket('2 days', ts)
time_bucket(INTERVAL 10 DAY, d, DATE '2024-01-05') ; CAST(ts AS DATETIME) ; hour(ts AT TIME ZONE 'UTC' AT TIME ZONE 'America/New_York')
e - ts > INTERVAL 40 DAY ; e - ts BETWEEN INTERVAL 1 WEEK AND INTERVAL 2 MONTH ; INTERVAL 25 HOUR > INTERVAL 1 DAY
sum(n) OVER (ORDER BY e RANGE BETWEEN INTERVAL 60 DAY PRECEDING AND CURRENT ROW)
SELECT id, count(*) OVER w FROM t WINDOW w AS (ORDER BY e RANGE INTERVAL 1 MONTH PRECEDING)
ts::VARCHAR ; 'at ' || ts ; concat(ts, '!') ; extract(hour FROM e - ts) ; date_part('minute', e - ts) ; datediff('day', d, DATE '2024-02-01') >= -6
coalesce(d, '2030-12-31') ; coalesce(ts, '9999-12-31') ; TIMESTAMP '9999-12-31' ; ts < '9999-12-31' ; ts < DATE '9999-12-31' ; try_cast(s AS TIMESTAMP)
count(*) OVER (ORDER BY e RANGE BETWEEN 30 PRECEDING AND CURRENT ROW)
? try_cast(if(id = 1, '9999-12-31', s) AS TIMESTAMP) ; count(*) OVER (ORDER BY ts RANGE 30 PRECEDING)

-- Conditions and numbers
if(n > 0, x, n) ; if(b, 'yes', NULL) ; nullif(f, 0) ; isinf(f) ; isfinite(f) ; sign(n) ; ceiling(x) ; mod(n, i) ; 1_000 * n ; 1_000.5 ; CAST(n AS LONG)
CAST(n AS HUGEINT) * 2 ; CASE WHEN id > 9 THEN error('no') ELSE id END
! abs(n) OVER () ; abs(DISTINCT n) ; len(s) FILTER (WHERE b)

-- Text
len(s) ; strlen(s) ; lcase(s) ; ucase(w) ; prefix(s, 'A') ; suffix(s, 'c') ; unicode(w) ; printf('%s: %d, %.2f', w, id, id / 3)
split(s, ',') ; string_split(s, '') ; split(s, '.')[2] ; regexp_split_to_array(s, '[ ,]+') ; sha1(w) ; hex(id * 99) ; to_base64(w::BLOB)
regexp_extract(s, '\w+') ; regexp_extract(s, '(\d)(\d)', 2) ; regexp_extract_all(s, '\w+') ; regexp_extract_all(s, '(\w)\w*', 1)
regexp_matches(s, '\d') ; regexp_matches(s, '^ann', 'i') ; regexp_full_match(w, 'pa|paid') ; url_encode(w)
! regexp_extract(s, '(') ; regexp_extract(s, '(?=a)')

-- JSON
j ->> '$.a' ; j ->> 'n' ; j -> 'o' ->> 'p' ; j -> '$.o.p[0]' ; j ->> '$.o.p[#-1]' ; j ->> '$."b c"' ; j ->> 1 ; j ->> '/o/p/1'
j ->> 'a' = 'x' ; (j ->> 'n')::DOUBLE + 1 ; json_extract(j, '$.a') ; json_extract_string(j, '$.o') ; json_valid(s) ; json_valid(j)
json_object('a', n, 'b', w) ; json_keys(j) ; json_array_length(j) ; json_array_length(j, '$.o.p') ; j::JSON ->> 'a'
! w ->> 'a'
? j ->> '$.o.p[*]'

-- Lists
len(l) ; length(l) ; list_value(id, n) ; contains(l, 2) ; list_min(l) ; list_count(l) ; list_unique(l) ; l[2:] ; l[:2]
list_transform(l, lambda v: v * 2 + id) ; list_filter(l, lambda v: v > 1) ; apply(l, lambda v: len(v::VARCHAR))
list_transform([{'Price': n}], lambda item: item.price + 1)

-- Aggregates
SELECT max({'a': n, 'id': id}), min({'a': k, 'id': -id}) FROM t
of groups: sum(b) ; count_if(n > 0 OR n IS NULL) ; approx_count_distinct(w) ; variance(n) ; geomean(id) ; product(i) ; first(n) ; last(s)
of groups: first(id ORDER BY e DESC) ; max_by(s, id) ; arg_min(n, e) ; max_by(id, x) FILTER (WHERE id < 4) ; mode(w) ; list(n ORDER BY id DESC)
of groups: quantile(n, 0.5) ; quantile(n, [0.1, 0.9]) ; quantile_disc(s, 0.9) ; percentile_disc(0.25) WITHIN GROUP (ORDER BY x) ; string_agg(w) ; group_concat(w, '|')
of groups: listagg(DISTINCT w, '|' ORDER BY w) ; sum(sum(b)) OVER () ; count(DISTINCT (w, b))
count_if(n > 0) OVER (ORDER BY id) ; first(n) OVER (ORDER BY id DESC) ; last(b IGNORE NULLS) OVER (ORDER BY id) ; sum(b) OVER (PARTITION BY k)
max_by(s, id) OVER (PARTITION BY k) ; min_by(id, x) OVER (ORDER BY id) ; mode(w) OVER () ; list(id) OVER (ORDER BY id ROWS 1 PRECEDING)

-- Clauses
FROM u
SELECT * FROM (FROM u) WHERE k > 1
SELECT w, n FROM t ORDER BY ALL DESC
SELECT w FROM t UNION SELECT name FROM u ORDER BY ALL
SELECT id FROM t ORDER BY id OFFSET 2 ROWS FETCH FIRST 3 ROWS ONLY
SELECT max(COLUMNS('q.')), count(COLUMNS('^(k|name)$')) + 1 FROM u
SELECT min(COLUMNS(* EXCLUDE (name, since))) FROM u
SELECT count(*) FROM t TABLESAMPLE (3 ROWS)
SELECT count(t.id), count(DISTINCT id) FROM t USING SAMPLE 100% (bernoulli, 7)
SELECT count(*) FROM (SELECT * FROM t WHERE id > 2) a TABLESAMPLE reservoir(4 ROWS) REPEATABLE (1)
WITH part AS (FROM t USING SAMPLE 4) SELECT count(*) FROM part a JOIN part b USING (id)
! SELECT * FROM t TABLESAMPLE (120 PERCENT)

-- Aliases
SELECT id, n * i AS total, total * 2 AS twice, twice + total FROM t WHERE total > 0
SELECT id, n + 1 AS n, n * 2 AS twice FROM t
SELECT 1 AS a, a + 1 AS b, b * a AS c
SELECT k, sum(n) AS total, total / count(*) AS mean, rank() OVER (ORDER BY total) AS place FROM t GROUP BY k
SELECT k, q1 + n AS both_sides, both_sides + k AS more FROM t JOIN u USING (k)
SELECT id, id + 1 AS v, list_transform(l, lambda v: v + 1) AS items FROM t
SELECT k, sum(id) AS id FROM t GROUP BY k ORDER BY sum(id) DESC
SELECT w, sum(id) AS id FROM (FROM t) GROUP BY w ORDER BY sum(id)
SELECT k, sum(id) AS id FROM t GROUP BY k ORDER BY -max(id)
SELECT count(w) AS a, count(try_cast(w AS INT)) AS b, sum((id + n) * 2) AS c, sum(id + n * 2) AS d FROM t
SELECT count(*) FILTER (WHERE (b OR n > 0) AND i > 2) AS a, count(*) FILTER (WHERE b OR n > 0 AND i > 2) AS c FROM t
SELECT id, sum((id + n) * 2) OVER (ORDER BY id) AS a, sum(id + n * 2) OVER (ORDER BY id) AS c FROM t
? SELECT random() AS r, r * 2 FROM t

-- Rows from lists
SELECT id, v FROM t, unnest(l) AS z(v)
SELECT t.*, z.v, name FROM (SELECT id, l FROM t) t CROSS JOIN unnest(l) z(v) JOIN u ON u.k = z.v
SELECT id, v FROM t LEFT JOIN unnest(l) z(v) ON true
SELECT id, v, place FROM t, unnest(split(s, ',')) WITH ORDINALITY z(v, place)
SELECT k, name, v FROM t FULL JOIN u USING (k), unnest(l) z(v) WHERE v > 2
SELECT id, v, y FROM t, LATERAL unnest(l) z(v), generate_series(1, k) g(y)
SELECT id, unnest FROM t JOIN unnest(l) ON unnest > id

-- Pivots
SELECT * FROM (SELECT k, w, n FROM t) PIVOT (sum(n) FOR w IN ('paid', 'Open', 'gone' AS other))
SELECT p.k, open_total FROM (SELECT k, w, n FROM t) PIVOT (sum(n) AS total, count(*) AS n FOR w IN ('paid', 'Open')) p
SELECT * FROM (SELECT k, n FROM t) PIVOT (max(n) FOR k IN (1, 2))
PIVOT t ON w USING sum(n) GROUP BY k
PIVOT t ON k USING max(s) AS top, count(id) FILTER (WHERE id > 3) AS many GROUP BY w ORDER BY w
PIVOT (SELECT w, year(e) AS y FROM t) ON y
PIVOT t ON w IN (paid, late) USING sum(n) GROUP BY k, b
WITH some_rows AS (FROM t WHERE id < 5), wide AS (PIVOT some_rows ON w USING sum(id) GROUP BY k) SELECT k, paid FROM wide
SELECT * FROM u UNPIVOT (amount FOR quarter IN (q1, q2))
SELECT name, quarter, amount FROM u UNPIVOT INCLUDE NULLS (amount FOR quarter IN (q1 AS first, q2))
UNPIVOT u ON q1, q2 INTO NAME quarter VALUE amount

-- As-of joins
SELECT id, name FROM t ASOF JOIN u ON d >= since
SELECT id, name FROM t ASOF LEFT JOIN u ON u.since < t.e AND t.k = u.k
SELECT id, u.name, v.name AS later FROM t ASOF JOIN u ON ts >= since ASOF LEFT JOIN u v ON t.d <= v.since
SELECT * FROM (SELECT id, k, e AS since FROM t) a ASOF JOIN u USING (k, since)

-- Correlated subqueries
(SELECT name FROM u WHERE u.q1 = t.id) ; (SELECT upper(name) FROM u WHERE u.k = t.k AND q1 > 0) ; (SELECT DISTINCT k FROM u WHERE u.k = t.k)
(SELECT name FROM u WHERE u.k = t.k ORDER BY since DESC LIMIT 1) ; (SELECT name FROM u WHERE since <= d ORDER BY since DESC LIMIT 1)
(SELECT sum(n) FROM t b WHERE b.id <= t.id) ; (SELECT count(*) + 1 FROM t b WHERE b.n > t.n AND b.w = t.w)
(SELECT max(q1 + t.n) FROM u WHERE u.k = t.k) ; (SELECT count(*) FROM u WHERE u.k = t.k OR t.k IS NULL)
SELECT id FROM t WHERE 2 > (SELECT count(*) FROM t b WHERE b.k = t.k AND b.id > t.id)
SELECT id FROM t WHERE (SELECT name FROM u WHERE u.q1 = t.id) LIKE '%o%'
! (SELECT name FROM u WHERE u.k = t.k)

-- Guards, and a window in a recursive CTE
SELECT id FROM t WHERE n <> 0 AND id % n > 0
SELECT id FROM (SELECT * FROM t WHERE n <> 0) WHERE 100 // n > 9 AND m / n > 0
SELECT id FROM t WHERE n = 0 OR id % n = 1
SELECT id FROM t WHERE json_valid(s) AND s ->> 'a' = 'x'
CASE WHEN n <> 0 AND 12 % n = 0 THEN 'divides' END
WITH RECURSIVE r(n, c) AS (SELECT 1, 0::BIGINT UNION ALL SELECT n + 1, count(*) OVER () FROM r WHERE n < 3) SELECT * FROM r
