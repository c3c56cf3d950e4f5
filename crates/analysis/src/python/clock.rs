//! Whether Python code asks for the date, by itself or through Spark.

use std::collections::BTreeSet;

use ruff_python_ast::visitor::{Visitor, walk_expr, walk_stmt};
use ruff_python_ast::{Expr, ExprCall, Operator, Stmt};

use super::module::Module;
use super::reach::Reach;
use super::text::dotted;
use crate::spark_sql;

const SPARK_CLOCKS: [&str; 7] =
    ["current_date", "current_timestamp", "current_time", "localtimestamp", "curdate", "now", "unix_timestamp"];
/// Spark turns these strings into a date or a time by its clock.
const SPARK_DATE_WORDS: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];
const LOGGING_CALLS: [&str; 7] = ["debug", "info", "warning", "error", "exception", "critical", "success"];

/// The first use of each kind of clock, as a message shows it.
#[derive(Default)]
pub struct Clocks {
    pub python: Option<String>,
    /// A function of Spark's, or a word of SQL in a string.
    pub in_sql: Option<String>,
    /// The code imports a package that would run such SQL.
    pub has_sql_engine: bool,
}

impl Clocks {
    pub fn of(reach: &Reach) -> Self {
        let has_sql_engine = reach.imports_package("pyspark") || reach.imports_package("duckdb");
        let mut clocks = Self { has_sql_engine, ..Self::default() };
        let mut statements = vec![Vec::new(); reach.loaded.len()];
        reach.code().for_each(|(module, statement, _)| statements[module].push(statement));
        for (loaded, statements) in reach.loaded.iter().zip(statements) {
            // What a function prints is no part of its result, but a command may redirect it to its `out`.
            let prints_to_log = reach.called.is_some();
            let mut search = Search { module: &loaded.module, prints_to_log, found: Found::default() };
            statements.iter().for_each(|statement| search.visit_stmt(statement));
            // A duration can be told only once the variables that hold readings are known.
            if !search.found.readings.is_empty() {
                search.found.python = None;
                statements.iter().for_each(|statement| search.visit_stmt(statement));
            }
            let Found { python, in_sql, readings, timers } = search.found;
            let kept = readings.into_iter().find(|(variable, _)| !timers.contains(variable)).map(|(_, call)| call);
            // A guessed module may never run, and a warning about it would mislead.
            if !loaded.is_guess {
                clocks.python = clocks.python.or(python).or(kept);
            }
            clocks.in_sql = clocks.in_sql.or(in_sql);
        }
        clocks
    }
}

#[derive(Default)]
struct Found {
    /// A call whose reading goes anywhere but into a duration or a log.
    python: Option<String>,
    /// A function of Spark's, or a word of SQL in a string.
    in_sql: Option<String>,
    /// The variables that are assigned a reading, each with the call.
    readings: BTreeSet<(String, String)>,
    /// The variables that start or end a duration.
    timers: BTreeSet<String>,
}

struct Search<'a> {
    module: &'a Module,
    prints_to_log: bool,
    found: Found,
}

impl Search<'_> {
    /// The call as a message shows it, if the expression reads the date.
    fn reading(&self, expr: &Expr) -> Option<String> {
        let call = expr.as_call_expr()?;
        let written = dotted(&call.func).0;
        let names = self.module.aliases.expand(&written);
        let first = call.arguments.args.first();
        let word = first.and_then(Expr::as_string_literal_expr).map(|text| text.value.to_str()).unwrap_or_default();
        let is_epoch_time = |expr: &Expr| {
            expr.as_call_expr()
                .is_some_and(|call| self.module.aliases.expand(&dotted(&call.func).0) == ["time", "time"])
        };
        let reads_date = match Vec::from_iter(names.iter().map(String::as_str))[..] {
            [.., "date" | "datetime" | "Timestamp" | "Period" | "pendulum" | "arrow", "now" | "utcnow" | "today"] => {
                true
            }
            [.., "Timestamp" | "to_datetime" | "datetime64"] if ["now", "today"].contains(&word) => {
                return Some(format!("{}(\"{word}\")", written.join(".")));
            }
            ["time", "strftime"] => call.arguments.len() == 1,
            ["time", "localtime" | "gmtime" | "ctime" | "asctime"] => first.is_none_or(is_epoch_time),
            // By itself, `time.time()` nearly always times the code.
            [.., "fromtimestamp" | "utcfromtimestamp"] => first.is_some_and(is_epoch_time),
            _ => false,
        };
        reads_date.then(|| format!("{}()", written.join(".")))
    }

    /// The call that gave a variable its value, if that was a reading.
    fn held_by(&self, expr: &Expr) -> Option<String> {
        if self.found.readings.is_empty() {
            return None;
        }
        let variable = dotted(expr).0.join(".");
        self.found.readings.iter().find(|(name, _)| *name == variable).map(|(_, call)| call.clone())
    }

    fn is_duration(&self, left: &Expr, right: &Expr) -> bool {
        [left, right].into_iter().all(|end| self.reading(end).or_else(|| self.held_by(end)).is_some())
    }

    fn is_log(&self, call: &ExprCall) -> bool {
        match dotted(&call.func).0[..] {
            ["print"] => self.prints_to_log && call.arguments.find_keyword("file").is_none(),
            [_, .., method] => LOGGING_CALLS.contains(&method),
            _ => false,
        }
    }

    fn spark_clock(&self, call: &ExprCall) -> Option<String> {
        let written = dotted(&call.func).0;
        let names = self.module.aliases.expand(&written);
        let name = names.last().filter(|name| SPARK_CLOCKS.contains(&name.as_str()) && call.arguments.is_empty())?;
        // The functions may also come by `import *`, or by way of a module of the project.
        let is_sparks = match written[..] {
            _ if names[0] == "pyspark" => true,
            [bare] if names.len() > 1 => bare != "now",
            [bare] => !self.module.binders.contains_key(bare),
            [.., "F" | "f" | "sf" | "fn" | "functions", _] | [.., "current_date" | "current_timestamp"] => true,
            _ => false,
        };
        is_sparks.then(|| format!("{name}()"))
    }

    fn text(&mut self, text: &str) {
        if self.found.in_sql.is_none() {
            self.found.in_sql = spark_sql::clock_in(text);
        }
    }
}

/// For `lit("today").cast("date")` and `to_date(lit("today"))`.
fn cast_of_a_date_word(call: &ExprCall) -> Option<String> {
    let operand = match (&*call.func, &call.arguments.args[..]) {
        (Expr::Attribute(method), _) if ["cast", "astype", "try_cast"].contains(&method.attr.as_str()) => {
            &*method.value
        }
        (function, [only]) if matches!(dotted(function).0[..], [.., "to_date" | "to_timestamp"]) => only,
        _ => return None,
    };
    let literal = operand.as_call_expr().filter(|call| dotted(&call.func).0.last() == Some(&"lit"))?;
    let word = literal.arguments.args.first()?.as_string_literal_expr()?.value.to_str().trim().to_lowercase();
    SPARK_DATE_WORDS.contains(&word.as_str()).then(|| format!("lit(\"{word}\")"))
}

impl Visitor<'_> for Search<'_> {
    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::Expr(bare) if bare.value.is_string_literal_expr() => {}
            Stmt::Assign(assign) => match (&assign.targets[..], self.reading(&assign.value)) {
                ([target], Some(call)) if dotted(target).1 => {
                    self.found.readings.insert((dotted(target).0.join("."), call));
                }
                _ => walk_stmt(self, statement),
            },
            _ => walk_stmt(self, statement),
        }
    }

    fn visit_expr(&mut self, expr: &Expr) {
        match expr {
            Expr::BinOp(sum) if sum.op == Operator::Sub && self.is_duration(&sum.left, &sum.right) => {
                self.found.timers.extend([&sum.left, &sum.right].map(|end| dotted(end).0.join(".")));
                return;
            }
            Expr::Call(call) if self.is_log(call) => {
                let before = self.found.python.clone();
                walk_expr(self, expr);
                self.found.python = before;
                return;
            }
            Expr::Call(call) if self.found.in_sql.is_none() => {
                self.found.in_sql = self.spark_clock(call).or_else(|| cast_of_a_date_word(call))
            }
            Expr::StringLiteral(string) => self.text(string.value.to_str()),
            Expr::FString(string) => {
                for literal in string.value.elements().filter_map(|element| element.as_literal()) {
                    self.text(&literal.value);
                }
            }
            _ => {}
        }
        if self.found.python.is_none() {
            self.found.python = self.reading(expr).or_else(|| self.held_by(expr));
        }
        walk_expr(self, expr);
    }
}
