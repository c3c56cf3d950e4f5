//! What a query reads, and a form of it that comments, layout and keyword case do not change.

mod clauses;
mod corrections;
mod random_ctes;

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use sqlparser::ast::{
    AccessExpr, Expr, Ident, ObjectName, ObjectNamePart, Query, Select, SetExpr, Statement, TableFactor, Value,
    ValueWithSpan, Visit, Visitor, visit_expressions_mut,
};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

pub use self::random_ctes::materialize_random_ctes;
use crate::{Error, Result};

const MOST_NESTING: usize = 200;
const LONGEST_CHAIN: usize = 5000;
const LARGEST_QUERY: usize = 4 << 20;
const CLOCK_FUNCTIONS: [&str; 7] =
    ["now", "current_timestamp", "current_date", "current_time", "today", "localtime", "localtimestamp"];
const TABLE_FUNCTIONS: [&str; 3] = ["generate_series", "range", "unnest"];

/// Lines count from the start of the query.
#[derive(Debug, Default)]
pub struct Analysis {
    pub canonical: String,
    pub tables: Vec<TableUse>,
    /// Each as its name and the keys that follow it, with its line.
    pub params: BTreeSet<(Vec<String>, usize)>,
    /// The first function that asks for the time.
    pub clock: Option<String>,
    /// The corrections to the engine that could change its answer.
    pub corrections: BTreeSet<&'static str>,
}

/// A place where a query names a table.
#[derive(Debug)]
pub struct TableUse {
    /// In lower case unless quoted, which is how the engine compares names.
    pub parts: Vec<String>,
    pub written: String,
    pub line: usize,
}

pub fn analyze(text: &str) -> Result<Analysis> {
    let mut statement = parse(text)?;
    if statement.visit(&mut Depth(0)).is_break() {
        return Err(too_deep());
    }
    let _ = visit_expressions_mut(&mut statement, |expr| {
        if let Expr::Function(function) = expr
            && let [ObjectNamePart::Identifier(name)] = &mut function.name.0[..]
        {
            name.value = normalized(name);
        }
        ControlFlow::<()>::Continue(())
    });
    let mut reader = Reader::default();
    if let ControlFlow::Break(error) = statement.visit(&mut reader) {
        return Err(error);
    }
    let (mut corrections, as_written) = (corrections::needed_by(&statement), statement.clone());
    clauses::spell_out_or_refuse(&mut statement)?;
    if materialize_random_ctes(&mut statement.clone()) {
        corrections.insert("correction to random CTEs");
    }
    let printed = statement.to_string();
    // The printer has gaps. Where its text would parse differently, the user's text serves.
    let canonical = match parse(&printed).is_ok_and(|again| again == statement) {
        true => printed,
        false if statement == as_written => text.to_owned(),
        false => {
            return Err(Error::new("this query cannot be rewritten for the engine")
                .hint("write `ROLLUP (a, b)` for `WITH ROLLUP`"));
        }
    };
    Ok(Analysis { canonical, corrections, ..reader.found })
}

/// In lower case.
fn function_name(expr: &Expr) -> Option<String> {
    let Expr::Function(function) = expr else { return None };
    Some(function.name.0.last()?.as_ident()?.value.to_ascii_lowercase())
}

fn too_deep() -> Error {
    Error::new(format!(
        "the query nests more than {MOST_NESTING} deep, or chains more than {LONGEST_CHAIN} operators or unions"
    ))
    .hint("use IN or a join in place of a long chain, or split it into stages")
}

/// The parser builds a chain in a loop, but all that follows it recurses along the chain.
struct Depth(usize);

impl Visitor for Depth {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        let operands = std::iter::successors(Some(&*query.body), |body| match body {
            SetExpr::SetOperation { left, .. } => Some(left),
            _ => None,
        });
        if operands.count() > LONGEST_CHAIN { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 += 1;
        if self.0 > LONGEST_CHAIN { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 -= 1;
        ControlFlow::Continue(())
    }
}

/// The parser ends a name at a character such as `１` or `・`, which Japanese names hold.
fn tokens(text: &str) -> std::result::Result<Vec<TokenWithSpan>, ParserError> {
    let mut tokens: Vec<TokenWithSpan> = Vec::new();
    let mut is_joining = false;
    for next in Tokenizer::new(&GenericDialect, text).tokenize_with_location()? {
        let (piece, is_odd) = match &next.token {
            Token::Char(odd) if !odd.is_ascii() && !"‘’“”，；＝＊".contains(*odd) => {
                (Some(odd.to_string()), true)
            }
            Token::Word(word) if word.quote_style.is_none() => (Some(word.value.clone()), false),
            Token::Number(digits, false) if is_joining => (Some(digits.clone()), false),
            _ => (None, false),
        };
        match (tokens.last_mut().map(|last| &mut last.token), &piece) {
            (Some(Token::Word(name)), Some(piece)) if is_joining || (is_odd && name.quote_style.is_none()) => {
                name.value += piece;
                name.quote_style = Some('"');
                name.keyword = sqlparser::keywords::Keyword::NoKeyword;
            }
            (_, Some(piece)) if is_odd => {
                tokens.push(TokenWithSpan { token: Token::make_word(piece, Some('"')), ..next })
            }
            _ => tokens.push(next),
        }
        is_joining = piece.is_some() && (is_odd || is_joining);
    }
    Ok(tokens)
}

/// The line of `written` that has the word at `at` of its canonical form, or else the first that `cause` quotes.
pub fn line_of(written: &str, canonical: &str, at: Option<(u64, u64)>, cause: &str) -> Option<usize> {
    let words = |text: &str| {
        let word = |token: TokenWithSpan| match token.token {
            Token::Word(word) => Some((word.value.to_lowercase(), token.span.start)),
            _ => None,
        };
        Vec::from_iter(tokens(text).unwrap_or_default().into_iter().filter_map(word))
    };
    let (written, canonical, cause) = (words(written), words(canonical), cause.to_lowercase());
    let by_position = at.and_then(|at| {
        let index = canonical.iter().position(|(_, start)| (start.line, start.column) >= at)?;
        let earlier = canonical[..index].iter().filter(|(word, _)| *word == canonical[index].0).count();
        written.iter().filter(|(word, _)| *word == canonical[index].0).nth(earlier)
    });
    let is_quoted = |word: &str| {
        ["'{}'", "`{}`", ".{}`", "'{}(", "\"{}\""].iter().any(|form| cause.contains(&form.replace("{}", word)))
    };
    let found = by_position.or_else(|| written.iter().find(|(word, _)| is_quoted(word))).or(written.first());
    found.map(|(_, start)| start.line as usize)
}

fn parse(text: &str) -> Result<Statement> {
    if text.len() > LARGEST_QUERY {
        return Err(
            Error::new(format!("the query is over {} MiB", LARGEST_QUERY >> 20)).hint("put its data in a source")
        );
    }
    let parser = Parser::new(&GenericDialect).with_recursion_limit(MOST_NESTING);
    let statements = tokens(text).and_then(|tokens| parser.with_tokens_with_locations(tokens).parse_statements());
    let mut statements = statements.map_err(|error| {
        if error == ParserError::RecursionLimitExceeded {
            return too_deep();
        }
        if let Some(line) = text.lines().position(|line| line.contains("{{") || line.contains("{%")) {
            let error = Error::new("this query has Jinja in it, which ckb does not expand")
                .hint("write a stage's name for `{{ ref('name') }}`, and `$name` for a param");
            return Error { line: Some(line + 1), ..error };
        }
        let message = error.to_string();
        let message = message.trim_start_matches("sql parser error: ");
        let (cause, position) = message.rsplit_once(" at Line: ").unwrap_or((message, ""));
        let line = position.split(',').next().and_then(|line| line.parse().ok());
        Error { line: line.or(Some(text.lines().count())), ..Error::new(format!("bad SQL: {cause}")) }
    })?;
    match (statements.pop(), statements.is_empty()) {
        (Some(statement), true) => Ok(statement),
        (Some(_), false) => Err(Error::new("a sql stage holds one query, and this has several statements")
            .hint("make each a stage, or join them with WITH")),
        (None, _) => Err(Error::new("there is no query")),
    }
}

fn normalized(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() }
}

pub fn only_queries(what: &str) -> Error {
    Error::new(format!("only queries are allowed, and this has {what}"))
        .hint("write a SELECT; ckb stores its result under the stage's name")
}

/// The CTEs of one query.
struct Scope {
    names: Vec<String>,
    /// The bodies of the CTEs, known by address. A name is visible once its body has been left.
    bodies: Vec<*const Query>,
    visible: usize,
}

#[derive(Default)]
struct Reader {
    found: Analysis,
    scopes: Vec<Scope>,
    /// The keys that follow the placeholder which is visited next.
    keys: Vec<String>,
}

impl Reader {
    fn table(&mut self, name: &ObjectName, has_arguments: bool) -> ControlFlow<Error> {
        let idents: Vec<&Ident> = name.0.iter().filter_map(ObjectNamePart::as_ident).collect();
        let parts: Vec<String> = idents.iter().map(|ident| normalized(ident)).collect();
        let line = idents.first().map_or(1, |ident| ident.span.start.line as usize);
        let is_path = parts.iter().any(|part| part.contains('/')) || idents.iter().any(|i| i.quote_style == Some('\''));
        match &parts[..] {
            [only] if has_arguments && TABLE_FUNCTIONS.contains(&only.as_str()) => {}
            [only] if !has_arguments && self.scopes.iter().any(|scope| scope.names[..scope.visible].contains(only)) => {
            }
            _ if has_arguments || is_path => {
                let error = Error::new(format!("a query reads only sources and stages, and {name} is neither"))
                    .hint("declare the file under `sources`, and use its name here");
                return ControlFlow::Break(Error { line: Some(line), ..error });
            }
            _ => {
                let written = idents.iter().map(|ident| ident.value.as_str()).collect::<Vec<_>>().join(".");
                self.found.tables.push(TableUse { parts, written, line });
            }
        }
        ControlFlow::Continue(())
    }
}

impl Visitor for Reader {
    type Break = Error;

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<Error> {
        match statement {
            Statement::Query(_) => ControlFlow::Continue(()),
            other => ControlFlow::Break(only_queries(other.to_string().split(' ').next().unwrap_or_default())),
        }
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<Error> {
        if select.into.is_some() { ControlFlow::Break(only_queries("INTO")) } else { ControlFlow::Continue(()) }
    }

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Error> {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        let (names, bodies): (Vec<_>, Vec<_>) =
            ctes.map(|cte| (normalized(&cte.alias.name), std::ptr::from_ref(&*cte.query))).unzip();
        let is_recursive = query.with.as_ref().is_some_and(|with| with.recursive);
        self.scopes.push(Scope { visible: usize::from(is_recursive).min(names.len()), names, bodies });
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &Query) -> ControlFlow<Error> {
        self.scopes.pop();
        if let Some(scope) = self.scopes.last_mut()
            && scope.bodies.contains(&std::ptr::from_ref(query))
        {
            scope.visible = (scope.visible + 1).min(scope.names.len());
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<Error> {
        match factor {
            TableFactor::Table { name, args, .. } => self.table(name, args.is_some()),
            TableFactor::Function { name, .. } => self.table(name, true),
            _ => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Error> {
        if let Expr::CompoundFieldAccess { root, access_chain } = expr
            && matches!(**root, Expr::Value(_))
        {
            let key = |access: &AccessExpr| match access {
                AccessExpr::Dot(Expr::Identifier(key)) => Some(key.value.clone()),
                _ => None,
            };
            self.keys = access_chain.iter().map(key).collect::<Option<_>>().unwrap_or_default();
        }
        if let Expr::Function(function) = expr
            && function_name(expr).is_some_and(|name| CLOCK_FUNCTIONS.contains(&name.as_str()))
        {
            self.found.clock.get_or_insert_with(|| function.to_string());
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_value(&mut self, value: &ValueWithSpan) -> ControlFlow<Error> {
        let keys = std::mem::take(&mut self.keys);
        if let Value::Placeholder(name) = &value.value {
            let name = name.strip_prefix('$').unwrap_or(name);
            self.found.params.insert(([vec![name.to_owned()], keys].concat(), value.span.start.line as usize));
        }
        ControlFlow::Continue(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(text: &str) -> String {
        analyze(text).unwrap().canonical
    }

    fn tables(text: &str) -> Vec<String> {
        analyze(text).unwrap().tables.into_iter().map(|table| table.parts.join(".")).collect()
    }

    #[test]
    fn comments_layout_and_keyword_case_leave_the_form_alone() {
        assert_eq!(
            canonical("select Count(*) as n -- all\n  from t /* rows */ where a>$x;"),
            canonical("SELECT count( * ) AS n FROM t WHERE a > $x"),
        );
    }

    #[test]
    fn anything_that_can_change_the_result_changes_the_form() {
        let queries = [
            "SELECT 'a b'",
            "SELECT 'a  b'",
            "SELECT 'A b'",
            "SELECT 1",
            "SELECT 1.0",
            "SELECT - -1",
            "SELECT - -2",
            "SELECT 'a''b'",
            "SELECT 'a''''b'",
            "SELECT '-- a'",
            "SELECT '-- b'",
        ];
        let forms = BTreeSet::from(queries.map(canonical));
        assert_eq!(forms.len(), queries.len());
        for query in queries {
            assert_eq!(parse(&canonical(query)).unwrap(), parse(query).unwrap());
        }
    }

    #[test]
    fn a_cte_shadows_a_table_only_where_it_is_in_scope() {
        assert_eq!(tables("WITH a AS (SELECT 1) SELECT * FROM A"), [""; 0]);
        assert_eq!(tables("WITH a AS (SELECT * FROM a) SELECT * FROM a"), ["a"]);
        assert_eq!(tables("WITH a AS (SELECT * FROM b), b AS (SELECT * FROM a) SELECT * FROM b"), ["b"]);
        assert_eq!(tables("SELECT * FROM (WITH a AS (SELECT 1) SELECT * FROM a) x, a"), ["a"]);
        assert_eq!(tables("WITH RECURSIVE a AS (SELECT 1 UNION ALL SELECT * FROM a) SELECT * FROM a"), [""; 0]);
        assert_eq!(
            tables("SELECT (SELECT 1 FROM s.train) FROM range(3) WHERE 1 IN (SELECT 1 FROM u)"),
            ["s.train", "u"]
        );
    }

    #[test]
    fn only_queries_over_names_are_allowed() {
        for text in [
            "DROP TABLE a",
            "INSERT INTO a VALUES (1)",
            "COPY a TO 'x.csv'",
            "SET x = 1",
            "SELECT 1; SELECT 2",
            "SELECT 1 INTO b",
            "WITH a AS (SELECT 1) INSERT INTO b SELECT * FROM a",
            "SELECT * FROM 'data/a.csv'",
            "SELECT * FROM read_csv('a.csv')",
        ] {
            assert!(analyze(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_clock_is_seen_and_randomness_is_not() {
        assert_eq!(analyze("SELECT NOW()").unwrap().clock.unwrap(), "now()");
        assert_eq!(analyze("SELECT 1 WHERE a < CURRENT_DATE").unwrap().clock.unwrap(), "current_date");
        assert_eq!(analyze("SELECT random(), 'now()'").unwrap().clock, None);
    }
}
