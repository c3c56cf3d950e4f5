//! A Python file as a list of units: its top-level statements, with each imported name apart.

use std::collections::HashMap;

use ckb_model::Digest;
use ruff_python_ast::{CmpOp, ParameterWithDefault, Parameters, Stmt};
use ruff_text_size::{Ranged, TextSize};

use super::digest::{is_bare_string, with_docstrings, without_docstrings};
use super::facts::{Aliases, Facts, Import, Walker, imports_of};
use super::members::{Member, Splitter};
use super::nesting::{MOST_NESTING, nests_too_deep};
use super::purity::Purity;
use super::scope::Bindings;
use super::text::{Text, dotted};
use crate::Error;

const LARGEST_FILE: usize = 16 << 20;

#[derive(Debug, Default)]
pub struct Module {
    pub bytes: Digest,
    pub units: Vec<Unit>,
    /// The units that bind each name.
    pub binders: HashMap<String, Vec<usize>>,
    /// The text of each top-level name that is assigned once.
    pub constants: HashMap<String, Text>,
    pub aliases: Aliases,
    /// Where each line ends.
    line_ends: Vec<usize>,
    /// Why there are no units, if the file could not be parsed. Its bytes are then its key.
    pub error: Option<Error>,
}

#[derive(Debug)]
pub struct Unit {
    pub kind: UnitKind,
    pub binds: Vec<String>,
    pub digest: Digest,
    pub digest_with_docstrings: Digest,
    pub has_effects: bool,
    /// Its meaning depends on which statements ran before it.
    pub reads_names: bool,
    pub facts: Facts,
    /// `None` for an import.
    pub statement: Option<Stmt>,
    /// Empty if it can only be keyed whole.
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UnitKind {
    Function(Vec<Parameter>),
    Class {
        has_bases: bool,
    },
    Constant,
    Import(Import),
    Docstring,
    /// `if __name__ == "__main__":`
    MainBlock,
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parameter {
    pub name: String,
    /// As it is written.
    pub annotation: Option<String>,
    pub has_default: bool,
    pub is_positional_only: bool,
    pub line: usize,
}

impl Module {
    pub fn parse(bytes: &[u8]) -> Self {
        let mut module = Self { bytes: Digest::of(bytes), ..Self::default() };
        match statements(bytes) {
            Ok((text, body)) => module.add_all(&text, &body),
            Err(error) => module.error = Some(error),
        }
        module
    }

    pub fn line_at(&self, offset: TextSize) -> usize {
        self.line_ends.partition_point(|end| *end < offset.to_usize()) + 1
    }

    fn add_all(&mut self, text: &str, body: &[Stmt]) {
        self.line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
        let (purity, mut walker) = (Purity::of(body), Walker::default());
        body.iter().for_each(|statement| walker.aliases.learn(statement));
        for statement in body {
            let facts = walker.facts_of(statement);
            if imports_of(statement).is_empty() {
                self.add(Unit::of_statement(text, statement, facts, &purity));
            } else {
                facts.imports.iter().for_each(|import| self.add(Unit::of_import(import, &facts)));
            }
        }
        let once = walker.top_values.into_iter().filter(|(_, (_, times))| *times == 1);
        self.constants = once.map(|(name, (text, _))| (name, text)).collect();
        self.aliases = walker.aliases;
        for unit in &mut self.units {
            if let (Some(statement), [name]) = (&unit.statement, &unit.binds[..])
                && self.binders[name].len() == 1
            {
                let splitter = Splitter { purity: &purity, aliases: &self.aliases, members: Vec::new() };
                unit.members = splitter.split(statement);
            }
        }
    }

    fn add(&mut self, unit: Unit) {
        for name in &unit.binds {
            self.binders.entry(name.clone()).or_default().push(self.units.len());
        }
        self.units.push(unit);
    }
}

impl Unit {
    fn of_statement(text: &str, statement: &Stmt, facts: Facts, purity: &Purity) -> Self {
        let verdict = purity.judge(statement);
        let kind = match statement {
            Stmt::FunctionDef(function) => UnitKind::Function(parameters_of(text, &function.parameters)),
            Stmt::ClassDef(class) => UnitKind::Class { has_bases: !class.bases().is_empty() },
            Stmt::Assign(_) | Stmt::AnnAssign(_) | Stmt::TypeAlias(_) => UnitKind::Constant,
            _ if is_bare_string(statement) => UnitKind::Docstring,
            _ if is_main_block(statement) => UnitKind::MainBlock,
            _ => UnitKind::Other,
        };
        Self {
            has_effects: verdict.has_effects && kind != UnitKind::MainBlock,
            reads_names: verdict.reads_names,
            binds: Bindings::of(std::slice::from_ref(statement)).bound.into_iter().collect(),
            digest: without_docstrings(statement),
            digest_with_docstrings: with_docstrings(statement),
            kind,
            facts,
            statement: Some(statement.clone()),
            members: Vec::new(),
        }
    }

    fn of_import(import: &Import, of_statement: &Facts) -> Self {
        let Import { module, level, member, binds, binds_package } = import;
        let digest =
            Digest::of(format!("{level} {module} {} {binds} {binds_package}", member.as_deref().unwrap_or_default()));
        Self {
            kind: UnitKind::Import(import.clone()),
            binds: vec![binds.clone()],
            digest,
            digest_with_docstrings: digest,
            has_effects: binds == "*" || module == "__future__",
            reads_names: false,
            facts: Facts { imports: vec![import.clone()], sight: of_statement.sight, ..Facts::default() },
            statement: None,
            members: Vec::new(),
        }
    }
}

fn parameters_of(text: &str, parameters: &Parameters) -> Vec<Parameter> {
    let parameter = |(position, one): (usize, &ParameterWithDefault)| Parameter {
        name: one.name().to_string(),
        annotation: one.annotation().map(|annotation| text[annotation.range()].to_owned()),
        has_default: one.default.is_some(),
        is_positional_only: position < parameters.posonlyargs.len(),
        line: line_at(text, one.start()),
    };
    parameters.iter_non_variadic_params().enumerate().map(parameter).collect()
}

fn line_at(text: &str, offset: TextSize) -> usize {
    text.bytes().take(offset.into()).filter(|byte| *byte == b'\n').count() + 1
}

/// Of a whole file, less its comments and layout. `None` if it cannot be parsed.
pub fn form(bytes: &[u8]) -> Option<Digest> {
    let mut encoder = ckb_model::Encoder::new("ckb python file 1");
    for statement in statements(bytes).ok()?.1 {
        encoder.field(with_docstrings(&statement).0);
    }
    Some(encoder.finish())
}

/// The statements, and the text that their positions refer to.
fn statements(bytes: &[u8]) -> Result<(String, Vec<Stmt>), Error> {
    if bytes.len() > LARGEST_FILE {
        return Err(Error::new(format!("the file is over {} MiB", LARGEST_FILE >> 20)).hint("put its data in a source"));
    }
    let text = str::from_utf8(bytes).map_err(|_| Error::new("the file is not UTF-8").hint("save it as UTF-8"))?;
    // Python reads every line end as `\n`, inside strings too.
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // This comment is the one that changes what the strings below it mean.
    let is_other_coding = |line: &str| {
        let line = line.to_ascii_lowercase();
        line.starts_with('#') && (line.contains("coding:") || line.contains("coding=")) && !line.contains("utf")
    };
    if !text.is_ascii() && text.lines().take(2).any(is_other_coding) {
        return Err(Error::new("the file declares an encoding other than UTF-8").hint("save it as UTF-8"));
    }
    match ruff_python_parser::parse_module(&text) {
        Ok(parsed) if nests_too_deep(parsed.suite()) => {
            Err(Error::new(format!("the code nests more than {MOST_NESTING} deep")))
        }
        Ok(parsed) => Ok((text, parsed.into_suite().into_iter().collect())),
        Err(error) => Err(Error {
            line: Some(line_at(&text, error.location.start())),
            ..Error::new(format!("bad Python: {}", error.error))
        }),
    }
}

fn is_main_block(statement: &Stmt) -> bool {
    let test = statement.as_if_stmt().filter(|branch| branch.elif_else_clauses.is_empty());
    test.and_then(|branch| branch.test.as_compare_expr()).is_some_and(|test| {
        let is_main = |string: &ruff_python_ast::ExprStringLiteral| string.value.to_str() == "__main__";
        *test.ops == [CmpOp::Eq]
            && dotted(&test.left) == (vec!["__name__"], true)
            && test.comparators[0].as_string_literal_expr().is_some_and(is_main)
    })
}
