//! What well-known calls do with their arguments: read a path, write one, import, run a command.

use ruff_python_ast::{Expr, ExprCall};

use super::{Query, Scope, Walker};
use crate::mention::Usage;
use crate::python::text::{Term, dotted, join, known};

const WRITING_PREFIXES: [&str; 5] = ["to_", "write", "save", "sink_", "export"];
const WRITING_CALLS: [&str; 8] =
    ["imwrite", "imsave", "touch", "tofile", "ExcelWriter", "ParquetWriter", "FileHandler", "FileLock"];
const READING_PREFIXES: [&str; 4] = ["read", "scan", "load", "from_"];
const READING_CALLS: [&str; 12] = [
    "dataset",
    "ParquetDataset",
    "ParquetFile",
    "parquet",
    "csv",
    "json",
    "imread",
    "genfromtxt",
    "ImageFolder",
    "getsize",
    "urlopen",
    "run_path",
];
const PANDAS_CONVERSIONS: [&str; 7] = ["toPandas", "to_dataframe", "to_pandas", "df", "to_df", "fetchdf", "fetch_df"];
const SQL_CALLS: [&str; 7] = ["sql", "sqldf", "execute", "executemany", "query", "from_query", "table"];
const OPENING_CALLS: [&str; 6] = ["open", "File", "ZipFile", "GzipFile", "TarFile", "memmap"];

impl Walker {
    pub(super) fn call(&mut self, call: &ExprCall) {
        let (written, is_whole) = dotted(&call.func);
        let unaliased = self.aliases.expand(if is_whole { &written } else { &[] });
        let names = if is_whole { Vec::from_iter(unaliased.iter().map(String::as_str)) } else { written };
        let (Some(name), first) = (names.last().copied(), call.arguments.args.first()) else { return };
        let receiver = call.func.as_attribute_expr().map(|attribute| &*attribute.value);
        let second = call.arguments.args.get(1);
        let keywords = || {
            call.arguments.keywords.iter().map(|keyword| (keyword.arg.as_deref().unwrap_or_default(), &keyword.value))
        };
        let named_path = keywords().find(|(key, _)| {
            ["path", "file", "fname", "source", "where", "name"].iter().any(|part| key.contains(part))
        });
        let path = first.or(named_path.map(|(_, value)| value));
        keywords().for_each(|(key, _)| self.watch(&[key]));
        self.query(&names, call);
        self.facts.converts_to_pandas |=
            PANDAS_CONVERSIONS.contains(&name) || call.arguments.find_keyword("as_frame").is_some();
        match names[..] {
            ["vars" | "locals" | "dir"] if first.is_none() => {
                self.facts.sight.own_module |= !self.scopes.iter().any(|scope| scope.is_function)
            }
            [.., "path", "insert" | "append"] | [.., "addsitedir"] => {
                let folder = call.arguments.args.last().map(|folder| self.fold(folder));
                self.facts.module_folders.extend(folder);
            }
            [.., "import_module" | "__import__" | "run_module"] => {
                let module = first.map_or_else(|| vec![Term::Unknown], |module| self.fold(module));
                self.facts.dynamic_imports.push(module);
            }
            // These find code by a name in a string.
            ["pydoc", "locate"] | [.., "resolve_name" | "dictConfig" | "instantiate" | "import_string"] => {
                self.facts.sight.every_module = true;
                if name != "dictConfig" {
                    self.facts.dynamic_imports.push(vec![Term::Unknown]);
                }
            }
            ["pandas", "eval"] | ["numexpr", "evaluate"] => self.facts.sight.own_module = true,
            ["dotenv", ..] if path.is_none() => self.facts.paths.push((vec![Term::Known(".env".into())], Usage::Read)),
            [.., "chdir"] => {
                let folder = first.map(|folder| self.fold(folder));
                self.facts.working_folders.extend(folder);
            }
            ["subprocess", _] | ["os", "system" | "popen"] | ["check_call" | "check_output" | "Popen"] => {
                self.command(first)
            }
            [.., "expandvars"] => {
                let command = first.map(|text| [vec![Term::Known("cat ".into())], self.fold(text)].concat());
                self.facts.commands.extend(command);
            }
            [.., "write_text" | "write_bytes"] => self.path(receiver, Usage::Written),
            [.., "read_text" | "read_bytes"] => self.path(receiver, Usage::Read),
            [.., "glob" | "rglob"] if receiver.is_some() && names != ["glob", "glob"] => {
                if let Some((folder, pattern)) = receiver.zip(first) {
                    let between = vec![Term::Known(if name == "glob" { "." } else { "**" }.into())];
                    let text = join(join(self.fold(folder), between), self.fold(pattern));
                    self.facts.paths.push((text, Usage::Listed));
                }
            }
            [.., "listdir" | "scandir" | "walk" | "iterdir" | "glob" | "iglob"] => {
                match path.or(receiver.filter(|_| names[0] != "os")) {
                    None => self.facts.paths.push((vec![Term::Known(".".into())], Usage::Listed)),
                    folder => self.path(folder, Usage::Listed),
                }
            }
            [.., "mkdir" | "makedirs" | "unlink" | "rmtree" | "rmdir"] | ["os", "remove"] => {
                self.path(first.or(receiver), Usage::Managed);
            }
            ["shutil", "copy" | "copy2" | "copyfile" | "copytree" | "move"]
            | ["os", "rename" | "replace" | "link" | "symlink"] => {
                self.path(
                    first,
                    if ["move", "rename", "replace"].contains(&name) { Usage::Edited } else { Usage::Read },
                );
                self.path(second, Usage::Written);
            }
            [.., "dump" | "write_table" | "write_feather" | "write_dataset"] | ["torch", "save"] => {
                self.path(second, Usage::Written)
            }
            [.., "basicConfig"] => {
                self.path(call.arguments.find_keyword("filename").map(|keyword| &keyword.value), Usage::Written)
            }
            ["os", "open"] => self.path(
                first,
                if second.is_some_and(|flags| flags.is_bin_op_expr()) { Usage::Written } else { Usage::Read },
            ),
            _ if OPENING_CALLS.contains(&name) => self.opening(call, receiver),
            // What a file object writes is its content, not a path.
            [.., "write" | "writelines" | "writerow"] => {}
            _ if WRITING_CALLS.contains(&name)
                || WRITING_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
                || is_spark_write(&call.func) =>
            {
                self.path(path.or(receiver.filter(|_| name == "touch")), Usage::Written);
            }
            _ if READING_CALLS.contains(&name) || READING_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => {
                self.path(path, Usage::Read);
            }
            [.., "exists" | "isdir" | "is_dir"] => self.path(first.or(receiver), Usage::Path),
            _ => {}
        }
    }

    fn query(&mut self, names: &[&str], call: &ExprCall) {
        let name = names.last().copied().unwrap_or_default();
        if name == "register_globals" || call.arguments.find_keyword("register_globals").is_some() {
            self.facts.queries.push(Query::Sql(vec![Term::Unknown]));
        }
        let by_keyword = ["query", "expr", "table_name"].into_iter().find_map(|key| call.arguments.find_keyword(key));
        let Some(argument) = call.arguments.args.first().or(by_keyword.map(|keyword| &keyword.value)) else { return };
        if SQL_CALLS.contains(&name) {
            // Only the last value of a local variable is known, and a branch may have given it another.
            let scopes = std::mem::take(&mut self.scopes);
            let without_values = |scope: &Scope| Scope { names: scope.names.clone(), ..Scope::default() };
            self.scopes = scopes.iter().map(without_values).chain([Scope::default()]).collect();
            let text = self.fold_for_a_name(argument);
            self.scopes = scopes;
            self.facts.queries.push(Query::Sql(text));
        }
        let is_pandas = ["query", "eval"].contains(&name) && call.func.is_attribute_expr() && names[0] != "duckdb";
        if is_pandas && !argument.is_string_literal_expr() {
            let text = self.fold_for_a_name(argument);
            self.facts.queries.push(Query::Pandas(text));
        }
    }

    /// `open(path, mode)` or `path.open(mode)`.
    fn opening(&mut self, call: &ExprCall, receiver: Option<&Expr>) {
        let as_mode = |expr: &Expr| {
            let mode = expr.as_string_literal_expr()?.value.to_str().split([':', '|']).next()?;
            (!mode.is_empty() && mode.len() <= 3 && mode.chars().all(|c| "rwaxbt+".contains(c)))
                .then(|| mode.to_owned())
        };
        let first = call.arguments.find_argument_value("file", 0);
        let is_method = receiver.is_some() && first.is_none_or(|first| as_mode(first).is_some());
        let mode =
            call.arguments.find_argument_value("mode", usize::from(!is_method)).and_then(as_mode).unwrap_or_default();
        let usage = match mode {
            _ if mode.contains(['w', 'x']) => Usage::Written,
            _ if mode.contains('a') => Usage::Appended,
            _ if mode.contains('+') => Usage::Edited,
            _ => Usage::Read,
        };
        self.path(if is_method { receiver } else { first }, usage);
    }

    /// A command line, or a list of words, as shell text.
    fn command(&mut self, command: Option<&Expr>) {
        let text = match command {
            Some(Expr::List(words)) => Vec::from_iter(words.elts.iter().flat_map(|word| {
                let text = if dotted(word).0 == ["sys", "executable"] {
                    vec![Term::Known("python3".into())]
                } else {
                    self.fold(word)
                };
                let quoted = known(&text).map(|word| vec![Term::Known(format!("'{}'", word.replace('\'', r"'\''")))]);
                quoted.unwrap_or(text).into_iter().chain([Term::Known(" ".into())])
            })),
            Some(line) => self.fold(line),
            None => return,
        };
        self.facts.commands.push(text);
    }
}

/// `df.write.mode(...).parquet`.
fn is_spark_write(function: &Expr) -> bool {
    match function {
        Expr::Attribute(attribute) => attribute.attr.as_str() == "write" || is_spark_write(&attribute.value),
        Expr::Call(call) => is_spark_write(&call.func),
        _ => false,
    }
}
