//! DuckDB's ways to write an as-of join, a sample and a pivot, put in the forms that the parser knows.
//!
//! The parser has no hook at these places, so this works on tokens.

use std::ops::Range;

use sqlparser::ast::{Expr, Ident, Value, Visit};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::Dialect;
use super::grammar::Grammar;
use super::walk::has_expression;

type Result<T> = std::result::Result<T, ParserError>;

/// The tokens to take out, and those to put in their place.
type Edit = (Range<usize>, Vec<TokenWithSpan>);

/// What an as-of join in DuckDB's form does with a row that has no match. It stands where the parser wants a `MATCH_CONDITION`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AsofKind {
    Inner,
    Left,
}

impl AsofKind {
    pub fn of(match_condition: &Expr) -> Option<Self> {
        let Expr::Value(literal) = match_condition else { return None };
        match &literal.value {
            Value::SingleQuotedString(kind) if kind == "inner" => Some(Self::Inner),
            Value::SingleQuotedString(kind) if kind == "left" => Some(Self::Left),
            _ => None,
        }
    }
}

/// Each column that the expressions name, once and without its table.
pub fn columns_in(node: &impl Visit) -> Vec<Ident> {
    let mut columns: Vec<Ident> = Vec::new();
    has_expression(node, |expr| {
        let name = match expr {
            Expr::Identifier(name) => Some(name),
            Expr::CompoundIdentifier(parts) => parts.last(),
            _ => None,
        };
        let is_new = |name: &&Ident| !columns.iter().any(|known| known.value.eq_ignore_ascii_case(&name.value));
        columns.extend(name.filter(is_new).cloned());
        false
    });
    columns
}

pub fn as_standard(written: Vec<TokenWithSpan>) -> Result<Vec<TokenWithSpan>> {
    let mut words =
        Words(written.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))).cloned().collect());
    let mut is_changed = false;
    // From the end, so that an edit leaves the places of those still to come as they are.
    for at in (0..words.0.len()).rev() {
        let edit = if words.is(at, &["ASOF"]) {
            words.asof_join(at)?
        } else if words.is(at, &["TABLESAMPLE"]) {
            words.sample(at, at + 1)?
        } else if words.is(at, &["USING"]) && words.is(at + 1, &["SAMPLE"]) {
            words.using_sample(at)?
        } else if words.is(at, &["PIVOT", "UNPIVOT"]) {
            words.pivot_statement(at)?
        } else if words.is(at, &["FROM"]) {
            words.lone_from(at)?
        } else {
            None
        };
        if let Some((range, replacement)) = edit {
            words.0.splice(range, replacement);
            is_changed = true;
        }
    }
    Ok(if is_changed { words.0 } else { written })
}

/// Tokens without the blanks between them.
struct Words(Vec<TokenWithSpan>);

impl Words {
    /// Whether the token is one of these keywords or signs.
    fn is(&self, at: usize, any: &[&str]) -> bool {
        match self.0.get(at).map(|token| &token.token) {
            Some(Token::Word(word)) => {
                word.quote_style.is_none() && any.iter().any(|one| word.value.eq_ignore_ascii_case(one))
            }
            Some(
                sign @ (Token::LParen
                | Token::RParen
                | Token::Comma
                | Token::Mod
                | Token::SemiColon
                | Token::VerticalBarRightAngleBracket),
            ) => any.contains(&&*sign.to_string()),
            _ => false,
        }
    }

    /// The first of these outside parentheses, or else the end of the query that `start` is in.
    fn find(&self, start: usize, any: &[&str]) -> usize {
        let mut depth = 0;
        for at in start..self.0.len() {
            if depth == 0 && (self.is(at, any) || self.is(at, &[")", ";"])) {
                return at;
            }
            depth += i32::from(self.is(at, &["("])) - i32::from(self.is(at, &[")"]));
        }
        self.0.len()
    }

    /// Each `?` of the template stands for one of the parts. Its other tokens get the place of the token at `at`.
    fn fill(&self, at: usize, template: &str, parts: &[Range<usize>]) -> Result<Vec<TokenWithSpan>> {
        let (mut filled, mut parts) = (Vec::new(), parts.iter());
        for own in super::tokens(template, Dialect::Default)? {
            match own.token {
                Token::Whitespace(_) => {}
                Token::Placeholder(_) => {
                    filled.extend(parts.next().and_then(|part| self.0.get(part.clone())).into_iter().flatten().cloned())
                }
                token => filled.push(TokenWithSpan { token, span: self.0[at].span }),
            }
        }
        Ok(filled)
    }

    fn error<T>(&self, at: usize, cause: &str) -> Result<T> {
        Err(ParserError::ParserError(format!("{cause}{}", self.0[at].span.start)))
    }

    /// The parser lets no `WHERE` follow a `FROM` that starts a query.
    fn lone_from(&self, at: usize) -> Result<Option<Edit>> {
        let is_lone = (at == 0 || self.is(at - 1, &["("]))
            && self.is(self.find(at, &["SELECT", "WHERE", "UNION", "|>"]), &["WHERE"]);
        is_lone.then(|| Ok((at..at, self.fill(at, "SELECT *", &[])?))).transpose()
    }

    fn asof_join(&self, at: usize) -> Result<Option<Edit>> {
        let join = (at + 1..).find(|next| !self.is(*next, &["LEFT", "OUTER", "INNER"])).unwrap_or(at);
        let condition = self.find(join + 1, &["ON", "USING", "MATCH_CONDITION"]);
        if !self.is(join, &["JOIN"]) || !self.is(condition, &["ON", "USING"]) {
            return Ok(None);
        }
        let kind = if self.is(at + 1, &["LEFT"]) { "left" } else { "inner" };
        let table = join + 1..condition;
        Ok(Some((at..condition, self.fill(at, &format!("ASOF JOIN ? MATCH_CONDITION ('{kind}')"), &[table])?)))
    }

    /// `USING SAMPLE` draws from the joined rows, and `TABLESAMPLE` from one table.
    fn using_sample(&self, at: usize) -> Result<Option<Edit>> {
        let mut depth = 0;
        for earlier in (0..at).rev() {
            depth += i32::from(self.is(earlier, &[")"])) - i32::from(self.is(earlier, &["("]));
            if depth == 0 && self.is(earlier, &["FROM"]) {
                break;
            } else if depth == 0 && self.is(earlier, &["JOIN", ",", "WHERE", "GROUP"]) {
                return self.error(at, "`USING SAMPLE` must follow the only table; put the rest in a subquery");
            }
        }
        self.sample(at, at + 2)
    }

    /// `10%`, `10 ROWS (reservoir, 7)`, `bernoulli(10 PERCENT)` and the like. A bare number counts rows.
    fn sample(&self, at: usize, start: usize) -> Result<Option<Edit>> {
        const METHODS: [&str; 3] = ["BERNOULLI", "SYSTEM", "RESERVOIR"];
        let is_by_rate = self.is(start, &METHODS[..2]);
        let mut next = start + usize::from(self.is(start, &METHODS));
        let has_parentheses = self.is(next, &["("]);
        next += usize::from(has_parentheses);
        if !matches!(self.0.get(next).map(|size| &size.token), Some(Token::Number(..) | Token::Placeholder(_))) {
            return Ok(None);
        }
        let size = next..next + 1;
        let is_percent = self.is(size.end, &["%", "PERCENT"]) || (is_by_rate && !self.is(size.end, &["ROWS"]));
        next = size.end + usize::from(self.is(size.end, &["%", "PERCENT", "ROWS"]));
        if has_parentheses && !self.is(next, &[")"]) {
            return Ok(None);
        }
        next += usize::from(has_parentheses);
        let mut template = format!("TABLESAMPLE (? {})", if is_percent { "PERCENT" } else { "ROWS" });
        let mut parts = vec![size];
        if self.is(next, &["("]) && self.is(next + 1, &METHODS) {
            let end = self.find(next + 1, &[]);
            if self.is(next + 2, &[","]) {
                template += " REPEATABLE (?)";
                parts.push(next + 3..end);
            }
            next = self.0.len().min(end + 1);
        }
        Ok(Some((at..next, self.fill(at, &template, &parts)?)))
    }

    /// `PIVOT t ON k USING sum(v) GROUP BY g`, or `UNPIVOT t ON a, b INTO NAME n VALUE v`.
    fn pivot_statement(&self, at: usize) -> Result<Option<Edit>> {
        let starts_query = at == 0 || self.is(at - 1, &["(", ")"]);
        // After a table, the standard form has `FOR` in its parentheses.
        let is_standard = self.is(at + 1, &["INCLUDE", "EXCLUDE", "JOIN"])
            || (self.is(at + 1, &["("]) && self.is(self.find(at + 2, &["FOR"]), &["FOR"]));
        let on = self.find(at + 1, &["ON", "JOIN", "FROM"]);
        if !starts_query || is_standard || on == at + 1 || !self.is(on, &["ON"]) {
            return Ok(None);
        }
        let (table, end) = (at + 1..on, self.find(on, &["ORDER", "LIMIT"]));
        let clause = |any: &[&str]| self.find(on, any).min(end);
        if self.is(at, &["UNPIVOT"]) {
            let into = clause(&["INTO"]);
            let replacement = if into == end {
                self.fill(at, "SELECT * FROM ? UNPIVOT (value FOR name IN (?))", &[table, on + 1..end])?
            } else if self.is(into + 1, &["NAME"]) && self.is(into + 3, &["VALUE"]) {
                self.fill(
                    at,
                    "SELECT * FROM ? UNPIVOT (? FOR ? IN (?))",
                    &[table, into + 4..end, into + 2..into + 3, on + 1..into],
                )?
            } else {
                return self.error(into, "expected `INTO NAME name VALUE value`");
            };
            return Ok(Some((at..end, replacement)));
        }
        let (listed, using, group) =
            (clause(&["IN", "USING", "GROUP"]), clause(&["USING", "GROUP"]), clause(&["GROUP"]));
        let (key, aggregates) = (on + 1..listed, using + 1..group);
        let (mut source, mut parts) = ("?".to_owned(), vec![table]);
        if group < end {
            let mut used = Vec::new();
            for part in [group + 2..end, key.clone(), aggregates.clone()].into_iter().filter(|part| !part.is_empty()) {
                let mut parser =
                    Parser::new(&Grammar(Dialect::Default)).with_tokens_with_locations(self.0[part].to_vec());
                used.extend(parser.parse_comma_separated(Parser::parse_select_item)?);
            }
            source = format!(
                "(SELECT {} FROM ?)",
                Vec::from_iter(columns_in(&used).iter().map(Ident::to_string)).join(", ")
            );
        }
        let [calls, values] = [(using < group, "count(*)"), (listed < using, "(ANY)")]
            .map(|(is_written, default)| if is_written { "?" } else { default });
        let keys = if self.find(key.start, &[","]) < key.end { "(?)" } else { "?" };
        parts.extend((using < group).then_some(aggregates));
        parts.extend([key, listed + 1..using]);
        Ok(Some((
            at..end,
            self.fill(at, &format!("SELECT * FROM {source} PIVOT ({calls} FOR {keys} IN {values})"), &parts)?,
        )))
    }
}
