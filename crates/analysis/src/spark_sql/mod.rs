//! What a query in Spark's dialect reads, and a form of it that layout does not change.
//!
//! This goes by tokens and leaves syntax to Spark. A table that it missed is not in the stage's session, so the
//! query fails. sqlparser's Spark and Databricks dialects would refuse queries that Spark runs: at 0.63 both refuse
//! `INTERVAL 1 DAY 2 HOURS`, `VALUES 1, 2 AS t(a)` and `TRANSFORM ... USING`. Their printed form would also change every key.

mod columns;
mod tokens;

pub use columns::names_columns;

use std::sync::LazyLock;

use regex::Regex;
use serde::{Deserialize, Serialize};
use tokens::{CLAUSES, Token, tokenize};

use crate::sql::{Analysis, TableUse};
use crate::{Error, Result};

const QUERY_STARTS: [&str; 6] = ["select", "with", "from", "values", "table", "("];
const CLOCK_VALUES: [&str; 4] = ["current_date", "current_timestamp", "current_time", "localtimestamp"];
const CLOCK_CALLS: [&str; 3] = ["now", "curdate", "unix_timestamp"];
/// As a date or a timestamp, Spark reads these from the clock.
const CLOCK_LITERALS: [&str; 4] = ["'now'", "'today'", "'yesterday'", "'tomorrow'"];
const TIME_TYPES: [&str; 4] = ["date", "timestamp", "timestamp_ltz", "timestamp_ntz"];

/// A piece of the text that runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Segment {
    Text(String),
    /// `$train.depth`, and whether it is all that stands in an `IN (...)`.
    Param {
        path: Vec<String>,
        is_in_list: bool,
    },
}

/// What stands between one pair of parentheses.
#[derive(Default)]
struct Frame {
    /// Here FROM starts a clause, unlike in `extract(year FROM day)`.
    is_query: bool,
    in_from: bool,
    ctes: Vec<String>,
    /// The CTE whose body is being read. Its name is visible only afterwards.
    next_cte: Option<String>,
    in_with: bool,
    is_recursive: bool,
}

pub fn analyze(text: &str) -> Result<(Analysis, Vec<Segment>)> {
    let mut tokens = tokenize(text)?;
    while tokens.last().is_some_and(|last| last.text == ";") {
        tokens.pop();
    }
    refuse_statements(&tokens)?;
    let mut found = Analysis::default();
    let mut frames = vec![Frame { is_query: true, ..Frame::default() }];
    for at in 0..tokens.len() {
        let word = |offset: isize| at.checked_add_signed(offset).and_then(|at| tokens.get(at)).map_or("", Token::word);
        let (before, this, after) = (word(-1), word(0), word(1));
        let is_cte =
            frames.iter().any(|frame| frame.ctes.iter().any(|cte| cte.eq_ignore_ascii_case(&tokens[at].name())));
        let is_nested = frames.len() > 1;
        let Some(frame) = frames.last_mut() else { break };
        let expects_table =
            (frame.in_from && ["from", "join", ",", "("].contains(&before)) || (before == "table" && word(-2) != ".");
        match this {
            "(" => {
                let inner =
                    Frame { is_query: QUERY_STARTS[..5].contains(&after), in_from: expects_table, ..Frame::default() };
                frames.push(inner);
            }
            ")" if is_nested => {
                frames.pop();
                if let Some(outer) = frames.last_mut().filter(|_| after != "as") {
                    outer.ctes.extend(outer.next_cte.take());
                }
            }
            _ if before == "." => {}
            "with" => {
                frame.in_with = true;
                frame.in_from = false;
                frame.is_recursive = after.eq_ignore_ascii_case("recursive");
            }
            "from" if frame.is_query && before != "distinct" => {
                frame.in_from = true;
                frame.in_with = false;
            }
            // Its column aliases are a list with commas.
            "lateral" if after.eq_ignore_ascii_case("view") => frame.in_from = false,
            "join" => frame.in_from = true,
            ">" if before == "|" => frame.in_from = false,
            _ if CLAUSES.contains(&this) => {
                frame.in_from = false;
                frame.in_with = false;
            }
            _ if frame.in_with && tokens[at].is_name() && ["as", "("].contains(&after) => {
                let name = tokens[at].name().to_lowercase();
                if frame.is_recursive { frame.ctes.push(name) } else { frame.next_cte = Some(name) }
            }
            _ if expects_table && tokens[at].is_name() && after != "(" && this != "table" => {
                let member = tokens.get(at + 2).filter(|_| after == ".").map(Token::name);
                let parts: Vec<String> = [tokens[at].name()].into_iter().chain(member).collect();
                let lower: Vec<String> = parts.iter().map(|part| part.to_lowercase()).collect();
                if lower.len() > 1 || !is_cte {
                    found.tables.push(TableUse {
                        written: parts.join("."),
                        parts: lower.clone(),
                        line: tokens[at].line,
                    });
                }
                if let [name, member] = &lower[..] {
                    // A view's name cannot have two parts, so the dot becomes part of it.
                    let has_alias = tokens.get(at + 3).is_some_and(|next| next.text == "as" || next.is_name());
                    tokens[at].text = format!(
                        "`{name}.{member}`{}",
                        if has_alias { String::new() } else { format!(" as `{member}`") }
                    );
                    tokens[at + 1..at + 3]
                        .iter_mut()
                        .for_each(|token| (token.text, token.follows_blank) = (String::new(), false));
                }
            }
            _ if CLOCK_VALUES.contains(&this.to_lowercase().as_str())
                || (CLOCK_CALLS.contains(&this) && [after, word(2)] == ["(", ")"]) =>
            {
                found.clock.get_or_insert_with(|| this.to_lowercase());
            }
            _ if CLOCK_LITERALS.contains(&this.to_lowercase().as_str())
                && (TIME_TYPES.contains(&before.to_lowercase().as_str())
                    || [word(-2), before] == ["cast", "("]
                    || after == ":") =>
            {
                found.clock.get_or_insert_with(|| this.to_lowercase());
            }
            _ => {}
        }
    }
    let segments = join(&tokens, &mut found);
    Ok((found, segments))
}

/// The word by which a text asks for the time, if it does. The text may be any part of a query, or no SQL at all.
pub fn clock_in(text: &str) -> Option<String> {
    static CLOCK: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let [values, calls, literals] = [&CLOCK_VALUES[..], &CLOCK_CALLS, &CLOCK_LITERALS].map(|words| words.join("|"));
        let typed = format!(r"(?:date|timestamp\w*|cast\s*\()\s*(?:{literals})");
        Regex::new(&format!(r"(?i-u)\b(?:(?:{values})\b|(?:{calls})\s*\(\s*\)|{typed})")).ok()
    });
    Some(CLOCK.as_ref()?.find(text)?.as_str().to_lowercase())
}

fn refuse_statements(tokens: &[Token]) -> Result<()> {
    let first = tokens.first().ok_or_else(|| Error::new("there is no query"))?;
    let writes = |pair: &&[Token]| {
        ["insert", "merge"].contains(&pair[0].text.to_lowercase().as_str())
            && ["into", "overwrite"].contains(&pair[1].text.to_lowercase().as_str())
    };
    let culprit = tokens.windows(2).find(writes).map(|pair| &pair[0]).or(tokens.iter().find(|token| token.text == ";"));
    match culprit.or((!QUERY_STARTS.contains(&first.text.as_str())).then_some(first)) {
        None => Ok(()),
        Some(token) => {
            let what = if token.text == ";" { "several statements".to_owned() } else { token.text.to_uppercase() };
            Err(Error { line: Some(token.line), ..crate::sql::only_queries(&what) })
        }
    }
}

/// Fills in the canonical text and the params.
fn join(tokens: &[Token], found: &mut Analysis) -> Vec<Segment> {
    let mut segments = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        let word = |offset: isize| {
            at.checked_add_signed(offset).and_then(|at| tokens.get(at)).map_or("", |token| token.text.as_str())
        };
        // Signs may run together into an operator or a comment, and anything else into one word.
        let is_sign = |text: &str| text.len() == 1 && "+-*/%<>=!|&^~:".contains(text);
        let is_tight = ["(", ",", ")", ""].iter().any(|mark| [word(-1), word(0)].contains(mark))
            || is_sign(word(-1)) != is_sign(word(0));
        let blank = if (token.follows_blank && !is_tight) || (word(-1).is_empty() && token.follows_blank && at > 0) {
            " "
        } else {
            ""
        };
        found.canonical.extend([blank, &token.text]);
        segments.push(Segment::Text(blank.to_owned()));
        segments.push(match token.text.strip_prefix('$') {
            Some(name) => {
                let path: Vec<String> = name.split('.').map(str::to_owned).collect();
                found.params.insert((path.clone(), token.line));
                Segment::Param { path, is_in_list: [word(-2), word(-1), word(1)] == ["in", "(", ")"] }
            }
            None => Segment::Text(token.text.clone()),
        });
    }
    segments
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(text: &str) -> String {
        analyze(text).unwrap().0.canonical
    }

    fn tables(text: &str) -> Vec<String> {
        analyze(text).unwrap().0.tables.into_iter().map(|table| table.parts.join(".")).collect()
    }

    #[test]
    fn layout_goes_and_meaning_stays() {
        assert_eq!(
            canonical("SELECT Max( a ) AS End, b -- c\n FROM t /* /* d */ */ WHERE a >= $x ;"),
            "select max(a)as End,b from t where a>=$x"
        );
        for text in [r"select 'a\'  -- b',r'\',`a  b`,1e-3,1.5", "select /*+ BROADCAST(t) */ a- -1,a<=>b,a< =b"] {
            assert_eq!(canonical(text), text);
        }
        assert_eq!(
            canonical("SELECT x FROM split.train JOIN split.test t"),
            "select x from `split.train` as `train` join `split.test` t"
        );
    }

    #[test]
    fn tables_are_found_in_sparks_own_syntax() {
        assert_eq!(tables("SELECT * FROM a LATERAL VIEW posexplode(x) e AS p, v JOIN B ON p = q, c"), ["a", "b", "c"]);
        assert_eq!(
            tables("SELECT extract(year FROM d), x IS DISTINCT FROM y FROM (SELECT 1 FROM a) s, range(3), (b JOIN c)"),
            ["a", "b", "c"]
        );
        assert_eq!(tables("FROM a SELECT x, y WHERE x IN (SELECT 1 FROM `b`) UNION TABLE c"), ["a", "b", "c"]);
        assert_eq!(tables("WITH a (x) AS (SELECT * FROM a), c AS (SELECT * FROM a, d) SELECT * FROM c, a"), ["a", "d"]);
        assert_eq!(tables("WITH RECURSIVE r AS (SELECT 1 UNION ALL SELECT * FROM r) SELECT * FROM r"), [""; 0]);
        assert_eq!(tables("SELECT * FROM VALUES (1), (2) AS t(x)"), [""; 0]);
    }

    #[test]
    fn a_name_that_looks_like_a_keyword_keeps_its_case_and_its_role() {
        for text in [
            "select parse_json(j):Order::int from t",
            "select Cluster,Offset,End,Desc,id Left from t",
            "select cast(s as struct<End:INT>)",
        ] {
            assert_eq!(canonical(text), text);
        }
        assert_eq!(
            canonical("SELECT CASE WHEN End THEN 1 END FROM a LEFT JOIN b ORDER BY x DESC LIMIT 1"),
            "select case when End then 1 end from a left join b order by x desc limit 1"
        );
        assert_eq!(
            tables("WITH window AS (SELECT * FROM cluster), b AS (SELECT * FROM Window) SELECT * FROM b"),
            ["cluster"]
        );
        assert_eq!(tables("FROM t |> EXTEND x + 1 AS y, x + 2 AS z |> JOIN u USING (x) |> DROP x, j"), ["t", "u"]);
        let clock = |text| analyze(text).unwrap().0.clock;
        assert_eq!((clock("SELECT x AS now, now FROM t"), clock("SELECT NOW()")), (None, Some("now".into())));
        assert_eq!((clock("SELECT 'today'"), clock("SELECT DATE 'Today'")), (None, Some("'today'".into())));
        assert_eq!(clock("SELECT CAST('now' AS TIMESTAMP)"), Some("'now'".into()));
    }

    #[test]
    fn only_one_query_is_allowed() {
        for text in [
            "DROP TABLE a",
            "SELECT 1; SELECT 2",
            "WITH a AS (SELECT 1) INSERT OVERWRITE DIRECTORY 'x' SELECT 1",
            "SELECT 'a",
        ] {
            assert!(analyze(text).is_err(), "{text}");
        }
    }
}
