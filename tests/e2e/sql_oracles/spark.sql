-- Literals and operators
1 ; 1.50 ; .5 ; 1e3 ; 2.5D ; 7L ; -0.05 ; 12345678901234567890 ; "text" ; 'it\'s\t\u00e9\d\\' ; r'\d' ; 'a' 'b' ; 'it''s' ; DATE '2024-1-5'
0.1 + 0.2 = 0.3 ; n / i ; n DIV i ; n % i ; x % 2 ; i + 1 ; i * n ; x * 1.1 ; n * 1.5 ; m + 1 ; m - i ; m * m ; m / 3 ; m / i ; n / m ; m % 2
m * m * m * m * m ; m / m / m / m ; 1 / 3 ; 1.0 / 3 ; 2 / 3.0 ; -m ; m + x ; digits + 1 ; digits * 1.5 ; digits / 2 ; n + NULL ; i & 6
digits > 5 ; digits = 7.0 ; x > m ; d > '2024-1-31' ; ts >= '2024-01-01' ; ts > d ; b = 'true' ; n <=> NULL ; n == 5 ; !b ; n IS DISTINCT FROM 5
n IN (5, '12', NULL) ; x IN (1.5, 2) ; d NOT IN ('2024-01-31') ; x BETWEEN 0.1 AND 2.5 ; digits BETWEEN 1 AND 20 ; '1' || id + 1 ; w || x || d || ts || m
s LIKE 'A%' ; n LIKE '1%' ; w ILIKE 'o%' ; s RLIKE '\\d+' ; s NOT REGEXP '^a' ; w LIKE ANY ('p%', 'l%') ; 'a_b' LIKE 'a\_b' ; f > 1e300 ; f = f
CASE WHEN b THEN 1 ELSE 0.5 END ; CASE k WHEN 1 THEN x WHEN '2' THEN m END ; if(b, digits, 0) ; coalesce(n, 0.5) ; coalesce(x, m, 0) ; nvl(d, ts)
nvl2(k, 'yes', 'no') ; nullif(n, 12) ; greatest(n, x, 1.5) ; least(d, e) ; least(s, w) ; isnan(f) ; nanvl(f, 0) ; zeroifnull(n) ; try_divide(i, n)
try_divide(m, n) ; try_divide(m, 3) ; try_divide(x, 0) ; equal_null(n, i) ; isnull(s)
! i / n ; x / 0 ; m / n ; i % n ; x % 0 ; i * 2147483647 ; b + 1 ; b = 1 ; w + 1 ; w > 5 ; CASE WHEN n THEN 1 END ; d + n ; coalesce(b, 1)

-- Casts
CAST(x AS STRING) ; CAST(f AS STRING) ; CAST(CAST(x AS FLOAT) AS STRING) ; CAST(ts AS STRING) ; CAST(m AS STRING) ; string(b) ; string(d)
CAST(x AS INT) ; CAST(m AS LONG) ; CAST(digits AS INT) ; CAST(digits AS DOUBLE) ; CAST(digits AS DECIMAL(6, 1)) ; CAST(b AS INT) ; boolean(n) ; boolean(m)
CAST(1.005D AS DECIMAL(4, 2)) ; CAST(m AS DECIMAL(8, 1)) ; CAST(m AS DECIMAL) ; CAST(x AS DECIMAL(20, 3)) ; CAST(f AS DECIMAL) ; double(m) ; n::STRING
try_cast(s AS INT) ; try_cast(s AS DECIMAL) ; try_cast(s AS DOUBLE) ; try_cast('1.5' AS INT) ; try_cast('1e2' AS DECIMAL) ; try_cast(x AS TINYINT)
try_cast(w AS BOOLEAN) ; boolean(' Y ') ; double('-Infinity') ; try_cast('on' AS BOOLEAN) ; try_cast('2024-02-30' AS DATE) ; try_cast('20240105' AS DATE)
date('2024') ; date('2024-3') ; date('2024-03-05T10:00') ; date(ts) ; timestamp(d) ; timestamp('2024-03-05 1:2:3.4') ; timestamp('2024-03-05T10:00:00+09:00')
timestamp('2024-03-05 10:00:00 Asia/Tokyo') ; CAST('2024-03-05 10:00:00Z' AS TIMESTAMP_NTZ) ; TIMESTAMP '9999-12-31 23:59:59' ; CAST(n AS TIMESTAMP)
bigint(timestamp(ts)) ; double(timestamp(ts)) ; CAST(l AS ARRAY<STRING>)
! CAST(w AS INT) ; CAST('1.5' AS INT) ; CAST(x AS TINYINT) ; CAST(f AS INT) ; CAST(m AS DECIMAL(3, 1)) ; CAST(d AS INT) ; date(w) ; CAST(n AS TEXT)

-- Numbers
abs(n) ; abs(m) ; abs(digits) ; sign(m) ; ceil(x) ; floor(x) ; ceil(m) ; floor(m) ; floor(n) ; round(x) ; round(x, 2) ; round(x, -3) ; round(f, 1)
round(1.005D, 2) ; round(m) ; round(m, 1) ; round(m, 4) ; round(n * 15, -1) ; bround(x) ; bround(x, 2) ; round(n / 7, 2) ; sqrt(n) ; ln(n) ; log(x) ; log(2, i)
log10(n) ; log2(n) ; log1p(n) ; exp(i) ; pow(n, 2) ; power(2, i) ; pow(n, -1) ; pow(x, 0.5) ; cbrt(x) ; sin(n) ; atan2(n, i) ; pi() ; e() ; pmod(n, i) ; mod(n, i)
width_bucket(x, 0, 3, 6) ; rand(7) < 1 ; format_number(x, 2) ; format_number(n * 1000, 0)

-- Text
upper(s) ; lower(n) ; length(s) ; len(x) ; octet_length(s) ; ascii(s) ; chr(id + 64) ; initcap(s) ; reverse(s) ; md5(w) ; sha1(w) ; sha2(w, 256) ; hex(id * 99)
base64(w) ; string(unbase64('cGFpZA==')) ; crc32(w) ; soundex(w) ; url_encode(s) ; substr(s, 0, 3) ; substr(s, -3) ; substring(s, i, 2) ; substring(s FROM 2 FOR n)
substr(d, 1, 7) ; left(s, i) ; right(s, i) ; repeat(w, k) ; space(k) ; lpad(id, 4, '0') ; rpad(s, 5) ; lpad(w, n, 'xy') ; lpad(w, 6, '') ; trim(s) ; ltrim(s) ; rtrim(s)
trim(BOTH 'pd' FROM w) ; trim(LEADING 'p' FROM w) ; btrim(w, 'pd') ; concat(s, '-', n) ; concat_ws('-', s, n, x) ; concat_ws(',', w, split(s, ' '))
replace(s, 'e') ; replace(s, '', 'x') ; translate(s, 'ne', 'N') ; instr(s, 'e') ; locate('e', s, 7) ; position('e' IN s) ; contains(s, 'e') ; startswith(n, '1')
levenshtein(s, w) ; substring_index(s, ',', -2) ; split_part(s, ',', 2) ; split(s, ',') ; split(s, '[ ,.]', 2) ; split(s, '') ; split(s, '\\.')[0] ; split(w, 'a|')
regexp_extract(s, '(\\w+) (\\w+)') ; regexp_extract(s, '\\d', 0) ; regexp_extract_all(s, '(\\w)\\w*') ; regexp_replace(s, '[aeiou]', '') ; regexp_replace(s, 'e*', '-')
regexp_replace(s, '(\\w+) (\\w+)', '$2_$1\\$') ; regexp_like(w, 'ai') ; regexp_count(s, 'e') ; regexp_substr(s, '\\d+') ; printf('%s: %.1f %05d', w, x, id)
parse_url('https://example.org/a?q=1', 'QUERY', 'q')
get_json_object(j, '$.a') ; get_json_object(j, '$.o') ; get_json_object(j, '$.o.p[1]') ; get_json_object(j, "$['b c']") ; get_json_object(s, '$.a') ; get_json_object(j, 'a')
json_array_length(j) ; json_object_keys(j) ; from_json(j, 'a STRING, n INT').n ; from_json(j, 'a STRING, n DOUBLE, o STRUCT<p: ARRAY<INT>>') ; from_json(s, 'a STRING')
from_json(j, 'ARRAY<BIGINT>') ; from_json(j, 'struct<a:string>')
! regexp_extract(s, 'n')
? regexp_extract(s, '(?<=A)(n)') ; trim('p', w) ; aggregate(l, 0L, (a, v) -> a + v)

-- Dates
year(d) ; month(ts) ; day('2024-3-5') ; quarter(d) ; dayofweek(d) ; weekday(d) ; dayofyear(d) ; weekofyear(d) ; hour(ts) ; minute(d) ; second(ts) ; dayname(d) ; monthname(d)
extract(YEAR FROM d) ; extract(DOW FROM d) ; extract(SECOND FROM ts) ; date_part('week', ts) ; extract(YEAROFWEEK FROM d) ; make_date(2024, id, 28)
make_timestamp(2024, 2, 29, id, 5, 7.25) ; to_date('31/01/2024', 'dd/MM/yyyy') ; to_date('2024-03', 'yyyy-MM') ; to_date('5 Mar 99', 'd MMM yy') ; to_date(ts)
to_timestamp('2024-01-31 09:30', 'yyyy-MM-dd HH:mm') ; to_timestamp('2024-01-31 09:30:01.250', 'yyyy-MM-dd HH:mm:ss.SSS') ; to_timestamp(d) ; try_to_timestamp(s)
try_to_timestamp(w, 'yyyy') ; date_format(ts, 'yyyy-MM-dd HH:mm:ss.SSS') ; date_format(d, "EEE, d MMMM ''yy") ; date_format('2024-3-5', 'yyyyMM') ; to_char(d, 'yyyy')
unix_timestamp(ts) ; unix_timestamp(d) ; unix_timestamp('2024-01-31 09:30:00') ; unix_timestamp('20240131', 'yyyyMMdd') ; from_unixtime(n * 100000) ; from_unixtime(n, 'yyyy')
unix_millis(timestamp(ts)) ; unix_date(d) ; date_from_unix_date(i) ; timestamp_seconds(n) ; timestamp_millis(n) ; date_add(d, i) ; date_sub(ts, 7) ; d + 1 ; d - i
add_months(d, 1) ; add_months(d, -12) ; last_day(d) ; next_day(d, 'Mon') ; datediff(e, d) ; datediff(ts, '2024-01-01') ; datediff(MONTH, d, e) ; timestampdiff(HOUR, ts, e)
timestampdiff(YEAR, e, d) ; timestampadd(MONTH, i, ts) ; dateadd(DAY, 1, d) ; months_between(e, d) ; months_between(ts, e, false) ; trunc(d, 'MM') ; trunc(ts, 'week') ; trunc(d, 'YYYY')
date_trunc('MONTH', ts) ; date_trunc('hour', ts) ; date_trunc('DD', d) ; date_trunc('quarter', d) ; from_utc_timestamp(ts, 'America/New_York') ; to_utc_timestamp(ts, 'Asia/Tokyo')
convert_timezone('UTC', 'Europe/Paris', ts) ; d + INTERVAL 1 MONTH ; d - INTERVAL '2' DAY ; ts + INTERVAL 1.5 SECONDS ; ts - INTERVAL '1 day' ; d + i * INTERVAL 1 DAY
d + INTERVAL 5 HOURS ; d + i * INTERVAL 1 MONTH ; ts - timestamp(d) ; e - d ; e - d > INTERVAL 40 DAYS ; year(current_date) > 2000 ; current_timestamp() > ts
to_utc_timestamp(timestamp('2024-03-10 00:30:00') + id * INTERVAL 1 HOUR, 'America/New_York') ; datediff(d, DATE '2024-02-01') BETWEEN -6 AND id
to_utc_timestamp(timestamp('2024-11-02 23:30:00') + id * INTERVAL 1 HOUR, 'America/New_York') ; sequence(DATE '2024-01-31', DATE '2024-04-29', INTERVAL 1 MONTH)
count(*) OVER (ORDER BY e RANGE BETWEEN 30 PRECEDING AND CURRENT ROW) ; sequence(e, e - 9, INTERVAL -3 DAYS)
CAST(e - d AS INT) ; CAST(ts - timestamp(e) AS LONG) ; to_date(20240100 + id, 'yyyyMMdd') ; format_number(m, 1)
! to_date('2024-1-5', 'yyyy-MM-dd') ; to_date(w, 'yyyy') ; date_format(d, '%Y') ; date_add(d, n) ; d + INTERVAL (i) DAY

-- Arrays, maps and structs
array(n, x) ; size(l) ; get(l, 1) ; try_element_at(l, -1) ; CASE WHEN size(l) > 1 THEN l[1] END ; element_at(split(w, 'a'), -1) ; array_contains(l, 2) ; array_position(l, 2)
array_distinct(l) ; array_max(l) ; sort_array(l) ; sort_array(l, false) ; array_sort(l) ; array_compact(l) ; array_union(l, array(n)) ; array_intersect(l, array(2, 3, 5))
array_except(l, array(2)) ; array_append(l, n) ; array_remove(l, 5) ; array_join(l, '-') ; array_join(l, '-', '?') ; slice(l, 2, 5) ; slice(l, -1, 1) ; sequence(1, i)
sequence(d, d + 2) ; concat(l, array(n)) ; reverse(l) ; transform(l, v -> v / 2 + id) ; filter(l, v -> v > 1.5) ; exists(l, v -> v > 6) ; forall(l, v -> v > 0)
struct(n, w AS label, 1) ; named_struct('a', n).a ; struct(n, w).w ; map('a', n, 'b', id)['b'] ; element_at(map(w, id), 'paid') ; map_keys(map(w, id)) ; size(map(w, 1))
arrays_overlap(l, array(2, 7)) ; map_from_entries(array(struct(w, id)))['paid']
! l[1] ; element_at(l, 0) ; [1, 2] ; l[1:2] ; list_value(1) ; n // 2
SELECT id, explode(l) FROM t
SELECT id, explode_outer(l) AS v FROM t
SELECT id, posexplode(l) FROM t
SELECT id, explode(map(w, id)) AS (name, v) FROM t
SELECT id, z.v, p FROM t LATERAL VIEW explode(l) z AS v LATERAL VIEW OUTER posexplode(split(s, ',')) y AS p, part WHERE v > 2
SELECT k, name, v FROM t JOIN u USING (k) LATERAL VIEW explode(l) z AS v
SELECT id, a, o FROM t LATERAL VIEW json_tuple(j, 'a', 'o') z AS a, o
SELECT name, stack(2, 'q1', q1, 'q2', q2) AS (quarter, amount) FROM u
SELECT id, col FROM t, LATERAL explode(l)
SELECT col, id FROM explode(array(1, 2)), range(2)

-- Aggregates and windows
of groups: count(n) ; count(n, k) ; count(DISTINCT w, b) ; sum(i) ; sum(m) ; sum(digits) ; avg(n) ; avg(m) ; avg(DISTINCT n) ; avg(m / 7) ; sum(m) / count(*) ; max(f) ; min(s)
of groups: count_if(b) ; bool_and(b) ; any(b) ; first(n) ; last(b, true) ; first(k) IGNORE NULLS ; any_value(k) ; collect_list(b) ; sort_array(collect_set(w)) ; array_agg(n)
of groups: max_by(b, id) ; min_by(s, e) ; stddev(n) ; var_pop(m) ; covar_pop(n, x) ; median(n) ; median(m) ; percentile(x, 0.3) ; percentile_approx(n, 0.5) ; percentile_approx(n, array(0.1, 0.9))
of groups: percentile_cont(0.9) WITHIN GROUP (ORDER BY n) ; percentile_disc(0.5) WITHIN GROUP (ORDER BY n) ; approx_count_distinct(w) ; bit_or(id)
of groups: listagg(n, ',') WITHIN GROUP (ORDER BY id DESC) ; sum(n) FILTER (WHERE b) ; round(avg(x), 2) ; sum(CASE WHEN b THEN 0 ELSE x END)
row_number() OVER (ORDER BY n, id) ; rank() OVER (PARTITION BY w ORDER BY n DESC) ; ntile(3) OVER (ORDER BY id) ; cume_dist() OVER (ORDER BY k) ; lag(n, 2, 0) OVER (ORDER BY id)
lead(b) IGNORE NULLS OVER (ORDER BY id) ; last(b, true) OVER (ORDER BY id) ; avg(m) OVER (ORDER BY id ROWS 1 PRECEDING) ; sum(n) OVER (ORDER BY k) ; count(*) OVER ()
sum(n) OVER (ORDER BY e RANGE BETWEEN INTERVAL 60 DAYS PRECEDING AND CURRENT ROW) ; collect_list(n) OVER (PARTITION BY k ORDER BY id) ; max_by(id, n * id) OVER (PARTITION BY w)
! sum(b) OVER () ; row_number() OVER () ; count(DISTINCT n) OVER (ORDER BY id)
SELECT max(struct(n, id)).ID, min(struct(k, id)), transform(collect_list(struct(id)), item -> item.id) FROM t
SELECT mode(w), corr(n, i), regr_slope(n, i) FROM t

-- Clauses
SELECT id, n FROM t ORDER BY n, id
SELECT id, n FROM t ORDER BY n DESC, id
SELECT k, w FROM t ORDER BY ALL
SELECT `ID`, n * i AS `the total`, `the total` * 2 AS twice FROM t
SELECT k, w, count(*), grouping(w), grouping_id(k, w) FROM t GROUP BY k, w WITH ROLLUP
SELECT year(d), w, sum(n) FROM t GROUP BY ALL
SELECT date_format(e, 'yyyy') AS y, count(*) AS c FROM t GROUP BY 1 HAVING c > 1 ORDER BY y
SELECT round(x, 1) AS r, count(*) FROM t GROUP BY round(x, 1) ORDER BY round(x, 1)
SELECT * EXCEPT (name) FROM u LEFT ANTI JOIN t USING (k)
SELECT id FROM t QUALIFY row_number() OVER (PARTITION BY k ORDER BY n DESC) = 1
SELECT count(*) FROM t TABLESAMPLE (3 ROWS)
SELECT k FROM t MINUS SELECT k FROM u
SELECT n FROM t UNION ALL SELECT m FROM t
SELECT a / 3, c FROM VALUES (1, 'x'), (2.5, 'y') AS z(a, c)
SELECT * FROM (SELECT k, w, n FROM t) PIVOT (count(n) AS many FOR w IN ('paid', 'Open' AS open))
SELECT * FROM (SELECT k, w, m FROM t) PIVOT (avg(m) AS mean, max(m) AS top FOR k IN (1, 2))
SELECT * FROM u UNPIVOT (amount FOR quarter IN (q1, q2))
SELECT id, (SELECT max(q1) FROM u WHERE u.k = t.k) FROM t
! SELECT n + 1 AS more FROM t WHERE more > 1
! SELECT DISTINCT ON (k) id FROM t
! SELECT * EXCLUDE (k) FROM u
? SELECT x FROM t UNION ALL SELECT 0.5
? SELECT digits FROM t UNION ALL SELECT 1
