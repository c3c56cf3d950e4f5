//! The variables and files that a pydantic `BaseSettings` class reads, in version 1 or 2.
//!
//! pydantic works out a variable's name from a field's, so no string in the code spells it.

use std::collections::{BTreeSet, HashSet};

use ruff_python_ast::visitor::{Visitor, walk_expr, walk_keyword, walk_stmt};
use ruff_python_ast::{Expr, Keyword, Stmt};

use super::reach::Reach;
use super::scope::Bindings;
use super::text::{Folder, Term, dotted, known};
use crate::mention::{Findings, Mention, Usage};

const BASE: &str = "BaseSettings";
const ALIAS_OPTIONS: [&str; 3] = ["alias", "validation_alias", "env"];
const PATH_OPTIONS: [&str; 5] = ["env_file", "secrets_dir", "json_file", "toml_file", "yaml_file"];

/// A variable that is not set has no part in a key. Without this one, a result that ckb 0.1 made
/// while such a variable was set would serve once it is unset.
const MARK: (&str, &str) = ("pydantic settings", "1");

pub fn add_inputs(reach: &Reach, findings: &mut Findings) {
    if !reach.imports_package("pydantic") && !reach.imports_package("pydantic_settings") {
        return;
    }
    let mut reader = Reader { reach, module: 0, open: Vec::new(), classes: Vec::new(), loose: Options::default() };
    let mut names_the_base = false;
    for (module, statement, facts) in reach.code() {
        reader.module = module;
        reader.visit_stmt(statement);
        names_the_base |= facts.references.iter().any(|(names, _)| {
            let names = Vec::from_iter(names.iter().map(String::as_str));
            reach.loaded[module].module.aliases.expand(&names).last().is_some_and(|name| name == BASE)
        });
    }
    let Reader { classes, loose, .. } = reader;
    let mut lineages = Vec::from_iter(classes.iter().map(|class| lineage(&classes, class)));
    let is_settings = |lineage: &Vec<&Class>| lineage.iter().any(|class| class.bases.iter().any(|base| base == BASE));
    if lineages.iter().any(is_settings) {
        lineages.retain(is_settings);
    } else if !names_the_base {
        return;
    }
    findings.runtime.insert((MARK.0.to_owned(), MARK.1.to_owned()));
    let set = Vec::from_iter(std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()));
    for lineage in lineages {
        let variables = Variables::of(&lineage, &loose);
        findings.possible_variables.extend(set.iter().filter(|name| variables.has(name)).cloned());
        let options = lineage.iter().map(|class| &class.options).chain([&loose]);
        let paths = options.flat_map(|options| options.values(&PATH_OPTIONS)).flatten();
        findings.mentions.extend(paths.map(|path| Mention::text(path, Usage::Read)));
    }
}

#[derive(Default)]
struct Class {
    name: String,
    /// The last name of each.
    bases: Vec<String>,
    fields: BTreeSet<String>,
    options: Options,
}

/// Names with their values, from keywords, assignments and dicts. A value is `None` if it is computed.
#[derive(Default)]
struct Options(Vec<(String, Option<String>)>);

impl Options {
    fn values<'a>(&'a self, names: &'a [&str]) -> impl Iterator<Item = Option<&'a str>> {
        self.0.iter().filter(|(name, _)| names.contains(&name.as_str())).map(|(_, value)| value.as_deref())
    }
}

/// A class and its ancestors. Bases go by name, so two classes of one name both count.
fn lineage<'a>(classes: &'a [Class], class: &'a Class) -> Vec<&'a Class> {
    let mut found = vec![class];
    let mut next = 0;
    while let Some(class) = found.get(next).copied() {
        for base in classes.iter().filter(|other| class.bases.contains(&other.name)) {
            if !found.iter().any(|known| std::ptr::eq(*known, base)) {
                found.push(base);
            }
        }
        next += 1;
    }
    found
}

/// The variables that one class may read. All text is in lower case, since pydantic ignores case by default.
struct Variables {
    names: BTreeSet<String>,
    /// What may follow a name, ahead of a field of a nested model.
    delimiters: Vec<String>,
    /// Where a prefix or an alias is computed: text that a variable's name need only contain.
    fragments: Vec<String>,
}

impl Variables {
    /// `loose` are the options outside any class, as in a shared config or in `Settings(_env_prefix=...)`.
    fn of(lineage: &[&Class], loose: &Options) -> Self {
        let own = |names| lineage.iter().flat_map(move |class| class.options.values(names));
        let all = |names| Vec::from_iter(own(names).chain(loose.values(names)));
        let (mut prefixes, aliases) = (all(&["env_prefix"]), all(&ALIAS_OPTIONS));
        if own(&["env_prefix"]).next().is_none() {
            prefixes.push(Some(""));
        }
        let fields = lineage.iter().flat_map(|class| &class.fields).map(String::as_str);
        let stems = Vec::from_iter(fields.chain(aliases.iter().flatten().copied()));
        let mut names = BTreeSet::from_iter(aliases.iter().flatten().map(|alias| alias.to_lowercase()));
        for prefix in prefixes.iter().flatten() {
            names.extend(stems.iter().map(|stem| format!("{prefix}{stem}").to_lowercase()));
        }
        let mut fragments = Vec::new();
        if aliases.contains(&None) {
            // Every name contains the empty text.
            fragments.push(String::new());
        } else if prefixes.contains(&None) || !all(&["alias_generator"]).is_empty() {
            fragments.extend(stems.iter().map(|stem| letters(stem)));
        }
        let delimiters = all(&["env_nested_delimiter"]).into_iter().map(|text| text.unwrap_or_default().to_lowercase());
        Self { names, delimiters: delimiters.collect(), fragments }
    }

    fn has(&self, variable: &str) -> bool {
        let lower = variable.to_lowercase();
        let mut endings = self.names.iter().filter_map(|name| lower.strip_prefix(name));
        endings.any(|rest| rest.is_empty() || self.delimiters.iter().any(|delimiter| rest.starts_with(delimiter)))
            || self.fragments.iter().any(|fragment| letters(variable).contains(fragment))
    }
}

/// What `max_rows`, `maxRows` and `MAX-ROWS` have in common.
fn letters(name: &str) -> String {
    name.to_lowercase().replace(['_', '-'], "")
}

struct Reader<'a, 'b> {
    reach: &'a Reach<'b>,
    module: usize,
    /// The classes whose bodies are being read, outermost first.
    open: Vec<Class>,
    classes: Vec<Class>,
    loose: Options,
}

impl Reader<'_, '_> {
    fn option(&mut self, name: &str, value: &Expr) {
        let name = name.trim_start_matches('_');
        let is_option = ALIAS_OPTIONS.contains(&name)
            || PATH_OPTIONS.contains(&name)
            || ["env_prefix", "env_nested_delimiter", "alias_generator"].contains(&name);
        if !is_option {
            return;
        }
        let is_choice = |function: &Expr| dotted(function).0.last().is_some_and(|name| name.starts_with("Alias"));
        let items = match value {
            Expr::NoneLiteral(_) | Expr::NumberLiteral(_) => &[][..],
            Expr::List(list) => &list.elts[..],
            Expr::Tuple(tuple) => &tuple.elts[..],
            Expr::Set(set) => &set.elts[..],
            Expr::Call(call) if ALIAS_OPTIONS.contains(&name) && is_choice(&call.func) => &call.arguments.args[..],
            _ => {
                let value_of = |name: &str| vec![Term::Global(vec![name.to_owned()])];
                let text = Folder { value_of: &value_of, absorbed: &mut HashSet::new() }.fold(value);
                let text = known(&self.reach.spell(self.module, &text)).map(str::to_owned);
                // Outside a class, `env=` and `alias=` are more often arguments of other libraries.
                if text.is_some() || !ALIAS_OPTIONS.contains(&name) || !self.open.is_empty() {
                    let options = self.open.last_mut().map_or(&mut self.loose, |class| &mut class.options);
                    options.0.push((name.to_owned(), text));
                }
                return;
            }
        };
        for item in items {
            self.option(name, item);
        }
    }

    /// A base's own name, also where an import has given it another.
    fn base_name(&self, base: &Expr) -> Option<String> {
        let base = base.as_subscript_expr().map_or(base, |generic| &generic.value);
        let (written, module) = (dotted(base).0, &self.reach.loaded[self.module].module);
        let mut imports = module.units.iter().flat_map(|unit| &unit.facts.imports);
        let imported =
            imports.find(|import| written == [import.binds.as_str()]).and_then(|import| import.member.clone());
        imported.or(written.last().map(|name| (*name).to_owned()))
    }
}

impl Visitor<'_> for Reader<'_, '_> {
    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::ClassDef(class) => {
                let assignments =
                    class.body.iter().filter(|one| !one.is_function_def_stmt() && !one.is_class_def_stmt());
                self.open.push(Class {
                    name: class.name.to_string(),
                    bases: class.bases().iter().filter_map(|base| self.base_name(base)).collect(),
                    fields: assignments.flat_map(|one| Bindings::of(std::slice::from_ref(one)).bound).collect(),
                    options: Options::default(),
                });
                walk_stmt(self, statement);
                let Some(class) = self.open.pop() else { return };
                // Version 1 keeps a class's options in a class `Config` inside it.
                let holds_options = class.name == "Config" && !class.bases.iter().any(|base| base == BASE);
                if let Some(outer) = self.open.last_mut().filter(|_| holds_options) {
                    outer.options.0.extend(class.options.0);
                    outer.bases.extend(class.bases);
                } else {
                    self.classes.push(class);
                }
            }
            // What a method passes, as in `Settings(_env_prefix=...)`, may be for any class.
            Stmt::FunctionDef(function) => {
                if function.name.as_str() == "alias_generator" {
                    self.loose.0.push((function.name.to_string(), None));
                }
                let open = std::mem::take(&mut self.open);
                walk_stmt(self, statement);
                self.open = open;
            }
            _ => {
                let assigned = match statement {
                    Stmt::Assign(assign) => assign.targets.first().zip(Some(&*assign.value)),
                    Stmt::AnnAssign(assign) => Some(&*assign.target).zip(assign.value.as_deref()),
                    _ => None,
                };
                // `Base = BaseSettings` does what an empty subclass would.
                if let Some((Expr::Name(name), value)) = assigned
                    && dotted(value).1
                    && dotted(value).0.last() == Some(&BASE)
                {
                    let bases = vec![BASE.to_owned()];
                    self.classes.push(Class { name: name.id.to_string(), bases, ..Class::default() });
                }
                // A field or a variable may well be called `env` or `alias`.
                if let Some((Expr::Name(name), value)) = assigned
                    && !self.open.is_empty()
                    && !ALIAS_OPTIONS.contains(&name.id.as_str())
                {
                    self.option(&name.id, value);
                }
                walk_stmt(self, statement);
            }
        }
    }

    fn visit_keyword(&mut self, keyword: &Keyword) {
        self.option(keyword.arg.as_deref().unwrap_or_default(), &keyword.value);
        walk_keyword(self, keyword);
    }

    fn visit_expr(&mut self, expr: &Expr) {
        // `create_model("S", __base__=BaseSettings, region=(str, "eu"))`
        if let Expr::Call(call) = expr
            && let Some(base) = call.arguments.find_keyword("__base__")
        {
            let fields = call.arguments.keywords.iter().filter_map(|keyword| Some(keyword.arg.as_ref()?.to_string()));
            let bases = Vec::from_iter(self.base_name(&base.value));
            self.classes.push(Class { bases, fields: fields.collect(), ..Class::default() });
        }
        for item in expr.as_dict_expr().into_iter().flat_map(|dict| &dict.items) {
            if let Some(Expr::StringLiteral(key)) = &item.key {
                self.option(key.value.to_str(), &item.value);
            }
        }
        walk_expr(self, expr);
    }
}
