//! What a query reads, and a form of it that comments, layout and keyword case do not change.

mod clauses;
mod corrections;
mod duckdb_forms;
mod grammar;
mod random_ctes;
mod spark_strings;
mod tokens;
pub mod walk;

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use sqlparser::ast::{
    AccessExpr, Expr, Ident, ObjectName, ObjectNamePart, Query, Select, SetExpr, Statement, TableFactor, Value,
    ValueWithSpan, Visitor,
};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

pub use self::duckdb_forms::{AsofKind, columns_in};
use self::grammar::Grammar;
pub use self::grammar::call;
pub use self::random_ctes::materialize_random_ctes;
use self::tokens::tokens;
use self::walk::{change_expressions, walk};
use crate::{Error, Result};

const MOST_NESTING: usize = 200;
const LONGEST_CHAIN: usize = 5000;
const LARGEST_QUERY: usize = 4 << 20;
const CLOCK_FUNCTIONS: [&str; 8] =
    ["now", "current_timestamp", "current_date", "current_time", "today", "localtime", "localtimestamp", "curdate"];
const TABLE_FUNCTIONS: [&str; 9] = [
    "generate_series",
    "range",
    "unnest",
    "explode",
    "explode_outer",
    "posexplode",
    "posexplode_outer",
    "stack",
    "json_tuple",
];

/// A query whose one column has this name stands for the rows that make that column false.
pub const CHECK_COLUMN: &str = "__check";

/// Whose meaning a query has where engines differ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dialect {
    #[default]
    Default,
    Spark,
}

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
    /// Whether others could, if a column that it names is a timestamp or a list.
    pub may_turn_on_types: bool,
}

/// A place where a query names a table.
#[derive(Debug)]
pub struct TableUse {
    /// In lower case unless quoted, which is how the engine compares names.
    pub parts: Vec<String>,
    pub written: String,
    pub line: usize,
}

pub fn analyze(text: &str, dialect: Dialect) -> Result<Analysis> {
    if text.len() > LARGEST_QUERY {
        return Err(
            Error::new(format!("the query is over {} MiB", LARGEST_QUERY >> 20)).hint("put its data in a source")
        );
    }
    let mut statement = parse(text, dialect)?;
    if walk(&statement, &mut Depth(0)).is_break() {
        return Err(too_deep());
    }
    change_expressions(&mut statement, |expr| {
        if let Expr::Function(function) = expr
            && let [ObjectNamePart::Identifier(name)] = &mut function.name.0[..]
        {
            name.value = normalized(name);
        }
    });
    let mut reader = Reader::default();
    if let ControlFlow::Break(error) = walk(&statement, &mut reader) {
        return Err(error);
    }
    let mut corrections = corrections::needed_by(&statement);
    clauses::spell_out_or_refuse(&mut statement)?;
    if materialize_random_ctes(&mut statement.clone()) {
        corrections.insert("correction to random CTEs");
    }
    let printed = statement.to_string();
    // The printer has gaps. Where its text would parse differently, the user's text serves.
    let is_faithful = parse(&printed, dialect).is_ok_and(|again| again == statement);
    let canonical = if is_faithful { printed } else { text.to_owned() };
    Ok(Analysis {
        canonical,
        corrections,
        may_turn_on_types: corrections::may_turn_on_types(&statement),
        ..reader.found
    })
}

/// The syntax tree that the engine starts from.
pub fn statement(text: &str, dialect: Dialect) -> Result<Statement> {
    let mut statement = parse(text, dialect)?;
    clauses::spell_out_or_refuse(&mut statement)?;
    if dialect == Dialect::Spark {
        spark_strings::unescape(&mut statement);
    }
    Ok(statement)
}

/// One expression in the default dialect.
pub fn expression(text: &str) -> Result<Expr> {
    let parsed = tokens(text, Dialect::Default).and_then(|tokens| {
        let mut parser = Parser::new(&Grammar(Dialect::Default)).with_tokens_with_locations(tokens);
        let expr = parser.parse_expr()?;
        parser.expect_token(&Token::EOF).map(|_| expr)
    });
    parsed.map_err(|error| syntax_error(text, &error))
}

/// In lower case.
pub fn function_name(expr: &Expr) -> Option<String> {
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

/// The line of `written` that has the word at `at` of its canonical form, or else the first that `cause` quotes.
pub fn line_of(written: &str, canonical: &str, at: Option<(u64, u64)>, cause: &str) -> Option<usize> {
    let words = |text: &str| {
        let word = |token: TokenWithSpan| match token.token {
            Token::Word(word) => Some((word.value.to_lowercase(), token.span.start)),
            _ => None,
        };
        Vec::from_iter(
            tokens(text, Dialect::Default)
                .or_else(|_| tokens(text, Dialect::Spark))
                .unwrap_or_default()
                .into_iter()
                .filter_map(word),
        )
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

fn syntax_error(text: &str, error: &ParserError) -> Error {
    if *error == ParserError::RecursionLimitExceeded {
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
}

fn parse(text: &str, dialect: Dialect) -> Result<Statement> {
    let grammar = Grammar(dialect);
    let parser = Parser::new(&grammar).with_recursion_limit(MOST_NESTING);
    let statements = tokens(text, dialect)
        .and_then(|tokens| if dialect == Dialect::Spark { Ok(tokens) } else { duckdb_forms::as_standard(tokens) })
        .and_then(|tokens| parser.with_tokens_with_locations(tokens).parse_statements());
    let mut statements = statements.map_err(|error| syntax_error(text, &error))?;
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
            && let Some(name) = function_name(expr)
            && (CLOCK_FUNCTIONS.contains(&name.as_str())
                || (name == "unix_timestamp" && function.args.to_string() == "()"))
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

    fn analyze(text: &str) -> Result<Analysis> {
        super::analyze(text, Dialect::Default)
    }

    fn parse(text: &str) -> Result<Statement> {
        super::parse(text, Dialect::Default)
    }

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
    fn duckdbs_forms_and_lambdas_have_a_form_that_parses_the_same() {
        for (written, expected) in [
            ("SELECT 1_000.5, lambda FROM t", "SELECT 1000.5, lambda FROM t"),
            ("SELECT list_filter(a, lambda x: x > 1), b -> 0", "SELECT list_filter(a, x -> x > 1), b -> 0"),
            ("FROM a ASOF LEFT JOIN b USING (t)", "FROM a ASOF JOIN b MATCH_CONDITION ('left') USING(t)"),
            ("FROM a USING SAMPLE 5% (bernoulli, 7)", "FROM a TABLESAMPLE (5 PERCENT) REPEATABLE (7)"),
            (
                "PIVOT t ON k USING sum(v) GROUP BY g",
                "SELECT * FROM (SELECT g, k, v FROM t) PIVOT(sum(v) FOR k IN (ANY))",
            ),
            ("UNPIVOT t ON a, b INTO NAME n VALUE v", "SELECT * FROM t UNPIVOT(v FOR n IN (a, b))"),
        ] {
            assert_eq!(canonical(written), expected);
        }
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, cases: 3000, ..Default::default()
        })]

        #[test]
        fn any_words_are_refused_or_have_a_stable_form(
            text in r"(FROM t |PIVOT t |UNPIVOT t |SELECT )((ON|USING|SAMPLE|TABLESAMPLE|ASOF|LEFT|JOIN|GROUP BY|INTO|NAME|VALUE|IN|DIV|filter\(|lambda|k|1|1D|'\\u0|'a'|%|:|->|,|\(|\)) ){0,7}",
        ) {
            for dialect in [Dialect::Default, Dialect::Spark] {
                if let Ok(found) = super::analyze(&text, dialect) {
                    proptest::prop_assert_eq!(statement(&found.canonical, dialect), statement(&text, dialect));
                }
            }
        }
    }

    #[test]
    fn the_clock_is_seen_and_randomness_is_not() {
        assert_eq!(analyze("SELECT NOW()").unwrap().clock.unwrap(), "now()");
        assert_eq!(analyze("SELECT 1 WHERE a < CURRENT_DATE").unwrap().clock.unwrap(), "current_date");
        assert_eq!(analyze("SELECT random(), 'now()'").unwrap().clock, None);
    }
}
