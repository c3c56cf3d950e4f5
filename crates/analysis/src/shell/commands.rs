//! What the words of each command mean: which are read, which are written, and which are code.

use std::collections::HashMap;
use std::path::Path;

use ckb_model::is_name;

use super::scan::{Command, OWN_FOLDER, Script, Word};
use crate::mention::{Findings, Mention, Piece, PythonEntry, Run, Usage, quoted_paths};
use crate::paths;

const KEYWORDS: [&str; 11] = ["if", "then", "elif", "else", "while", "until", "do", "!", "{", "time", "function"];
/// These run the command that follows their own arguments.
const WRAPPERS: [&str; 15] = [
    "env", "exec", "command", "nohup", "nice", "timeout", "stdbuf", "xargs", "parallel", "uv", "poetry", "pipenv",
    "conda", "pixi", "srun",
];
/// These read their operands as data, even one that is a script.
const READERS: [&str; 31] = [
    "cat",
    "zcat",
    "head",
    "tail",
    "sort",
    "uniq",
    "cut",
    "paste",
    "join",
    "comm",
    "wc",
    "grep",
    "awk",
    "sed",
    "jq",
    "diff",
    "cmp",
    "cksum",
    "md5sum",
    "sha1sum",
    "sha256sum",
    "b3sum",
    "tac",
    "nl",
    "tar",
    "zip",
    "ls",
    "find",
    "cp",
    "rsync",
    "ln",
];
const WRITE_AFTER_DASH_O: [&str; 9] = ["sort", "curl", "cc", "gcc", "g++", "clang", "rustc", "pandoc", "dot"];
/// Bash sets these itself, so their values outside mean nothing.
const BASH_VARIABLES: [&str; 14] = [
    "PWD",
    "OLDPWD",
    "RANDOM",
    "SECONDS",
    "LINENO",
    "PPID",
    "SHLVL",
    "_",
    "IFS",
    "REPLY",
    "OPTARG",
    "OPTIND",
    "PIPESTATUS",
    "FUNCNAME",
];
/// Assignments that feed on themselves would otherwise grow without bound.
const MAX_PIECES: usize = 32;

pub fn interpret(script: &Script, folder: Option<&Path>, findings: &mut Findings) {
    let own_folder = folder
        .map(|folder| (OWN_FOLDER.to_owned(), vec![Piece::Text(Path::new(".").join(folder).display().to_string())]));
    let mut interpreter = Interpreter { findings, assigned: own_folder.into_iter().collect(), python: None };
    script.commands.iter().for_each(|command| interpreter.command(command));
}

struct Interpreter<'a> {
    findings: &'a mut Findings,
    /// The script's own variables, each with its latest value.
    assigned: HashMap<String, Word>,
    /// The interpreter of a virtualenv that the script has activated.
    python: Option<String>,
}

fn text(word: &Word) -> Option<&str> {
    match &word[..] {
        [Piece::Text(text)] => Some(text),
        [] => Some(""),
        _ => None,
    }
}

fn program_name(word: &Word) -> &str {
    match word.last() {
        Some(Piece::Text(text)) => text.rsplit('/').next().unwrap_or_default(),
        _ => "",
    }
}

fn is_python(name: &str) -> bool {
    name.strip_prefix("python").is_some_and(|version| version.chars().all(|c| c.is_ascii_digit() || c == '.'))
}

fn is_shell(name: &str) -> bool {
    ["bash", "sh", "dash"].contains(&name)
}

fn is_option(word: &Word) -> bool {
    matches!(word.first(), Some(Piece::Text(text)) if text.starts_with('-') && text != "-")
}

/// `key=value` as its key and the rest of the word.
fn split_at_equals(word: &Word) -> Option<(&str, Word)> {
    let (Piece::Text(first), rest) = word.split_first()? else { return None };
    let (key, value) = first.split_once('=')?;
    let value = (!value.is_empty()).then(|| Piece::Text(value.to_owned()));
    Some((key, value.into_iter().chain(rest.iter().cloned()).collect()))
}

/// Code in which the outer shell has already put values, with a stand-in for each.
fn as_code(word: &Word, is_for_shell: bool) -> String {
    let piece = |piece: &Piece| match piece {
        Piece::Text(text) => text.clone(),
        Piece::Variable(name) if is_for_shell => format!("${{{name}}}"),
        _ => "0".to_owned(),
    };
    word.iter().map(piece).collect()
}

impl Interpreter<'_> {
    fn command(&mut self, command: &Command) {
        for name in &command.variables {
            if self.assigned.contains_key(name) {
                self.findings.possible_variables.insert(name.clone());
            } else if !BASH_VARIABLES.contains(&name.as_str()) && !name.starts_with("BASH") {
                self.findings.variables.insert(name.clone());
            }
        }
        command.reads.iter().for_each(|word| self.mention(&self.expand(word), Usage::Read));
        command.writes.iter().for_each(|word| self.mention(&self.expand(word), Usage::Written));
        command.appends.iter().for_each(|word| self.mention(&self.expand(word), Usage::Appended));
        let mut words = &command.words[..];
        while let [first, rest @ ..] = words
            && (text(first).is_some_and(|word| KEYWORDS.contains(&word)) || self.assignment(first))
        {
            words = rest;
        }
        let words: Vec<Word> = words.iter().map(|word| self.expand(word)).collect();
        self.simple(&words, &command.stdin);
    }

    /// Takes note of `name=value`, and says whether the word was that.
    fn assignment(&mut self, word: &Word) -> bool {
        let Some((name, value)) = split_at_equals(word).filter(|(key, _)| is_name(key.trim_end_matches('+'))) else {
            return false;
        };
        let value = self.expand(&value);
        if name.ends_with("PATH") {
            let spell = |piece: &Piece| match piece {
                Piece::Text(text) => text.clone(),
                Piece::Variable(other) if other != name => std::env::var(other).ok().unwrap_or_default(),
                _ => "\0".to_owned(),
            };
            let list: String = value.iter().map(spell).collect();
            for folder in list.split(':').filter(|folder| !folder.contains('\0')).map(paths::from_text) {
                if name == "PYTHONPATH" {
                    self.findings.module_folders.push(folder);
                } else if paths::is_inside(&folder) {
                    self.findings.mentions.push(Mention::text(folder.to_string_lossy(), Usage::Path));
                }
            }
        }
        self.mention(&value, Usage::Path);
        let is_known = !name.ends_with('+') && value.len() <= MAX_PIECES && as_code(&value, true).len() <= 4096;
        self.assigned
            .insert(name.trim_end_matches('+').to_owned(), if is_known { value } else { vec![Piece::Unknown] });
        true
    }

    /// Puts in the values of the script's own variables.
    fn expand(&self, word: &Word) -> Word {
        let mut expanded = Word::new();
        let here = [Piece::Text(".".into())];
        let pieces = word.iter().flat_map(|piece| match piece {
            Piece::Variable(name) if name == "PWD" => &here[..],
            Piece::Variable(name) => self.assigned.get(name).map_or(std::slice::from_ref(piece), Vec::as_slice),
            _ => std::slice::from_ref(piece),
        });
        for piece in pieces {
            match (expanded.last_mut(), piece) {
                (Some(Piece::Text(last)), Piece::Text(text)) => last.push_str(text),
                _ => expanded.push(piece.clone()),
            }
        }
        expanded
    }

    fn simple(&mut self, words: &[Word], stdin: &[Word]) {
        let Some((first, arguments)) = words.split_first() else { return };
        let name = program_name(first);
        if is_python(name) {
            return self.python(first, arguments, stdin);
        }
        // A program on PATH is no project path, whatever folders the project has.
        match text(first) {
            Some(path) if path.contains('/') => self.findings.runs.push(Run::Program(paths::from_text(path))),
            Some(_) => {}
            None => self.computed_script(first),
        }
        let operands: Vec<&Word> = arguments.iter().filter(|word| !is_option(word)).collect();
        match name {
            _ if is_shell(name) || name == "source" || name == "." => return self.shell(arguments, stdin),
            _ if WRAPPERS.contains(&name) => return self.wrapper(arguments, stdin),
            "eval" | "trap" => {
                let code: Vec<String> = arguments.iter().map(|word| as_code(word, true)).collect();
                return self.findings.runs.push(Run::Shell(code.join(" ")));
            }
            "export" | "local" | "declare" | "readonly" | "typeset" => {
                for word in arguments {
                    self.assignment(word);
                }
                return;
            }
            "for" | "select" | "read" | "mapfile" | "readarray" => {
                let names = if matches!(name, "for" | "select") { operands.len().min(1) } else { operands.len() };
                let names = operands[..names].iter().filter_map(|word| text(word));
                self.assigned.extend(names.map(|name| (name.to_owned(), vec![Piece::Unknown])));
                return self.arguments("", arguments.get(2..).unwrap_or_default());
            }
            "printenv" => {
                self.findings.variables.extend(operands.iter().filter_map(|word| text(word)).map(str::to_owned))
            }
            // Here a bare name may be a variable: `let a=b`, `[[ a -gt 1 ]]`, `[ -v a ]`.
            "let" | "[[" | "[" | "test" => {
                let texts = operands.iter().filter_map(|word| text(word));
                let names = texts.flat_map(|text| text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'));
                self.findings.possible_variables.extend(names.filter(|name| is_name(name)).map(str::to_owned));
            }
            "cd" | "pushd" => {
                self.findings.folders.push(operands.first().and_then(|word| text(word)).map(paths::from_text))
            }
            _ => {}
        }
        self.arguments(name, arguments);
        for input in stdin {
            let code = as_code(input, false);
            self.findings.mentions.extend(quoted_paths(&code).map(|path| Mention::text(path, Usage::Literal)));
        }
    }

    fn arguments(&mut self, program: &str, arguments: &[Word]) {
        let has = |test: &dyn Fn(&str) -> bool| arguments.iter().filter_map(text).any(test);
        let edits = ["sed", "perl"].contains(&program) && has(&|word| word.starts_with("-i") || word == "-pi");
        let last_operand = arguments.iter().rposition(|word| !is_option(word));
        let is_output_option = |option: &str| {
            ["--output", "--out", "of"].contains(&option)
                || (option == "-o" && WRITE_AFTER_DASH_O.contains(&program))
                || (option == "-O" && program == "wget")
        };
        for (index, word) in arguments.iter().enumerate() {
            let before = index.checked_sub(1).and_then(|before| text(&arguments[before]));
            let usage = match program {
                _ if before.is_some_and(|option| option.starts_with('-') && is_output_option(option)) => Usage::Written,
                "touch" | "flock" => Usage::Appended,
                "tee" if has(&|word| word == "-a") => Usage::Appended,
                "tee" | "truncate" => Usage::Written,
                // What follows an option of find is a pattern, not a place.
                "find"
                    if arguments[..index].iter().any(|word| text(word).is_some_and(|word| word.ends_with("name"))) =>
                {
                    continue;
                }
                "ls" | "find" | "du" | "tree" => Usage::Listed,
                "mkdir" | "rm" | "rmdir" => Usage::Managed,
                "cp" | "mv" | "ln" | "rsync" | "install"
                    if Some(index) == last_operand && !has(&|word| word == "-t") =>
                {
                    Usage::Written
                }
                _ if edits || program == "mv" => Usage::Edited,
                _ if READERS.contains(&program) => Usage::Read,
                _ => Usage::Path,
            };
            self.mention(word, usage);
            if let Some((key, value)) = split_at_equals(word) {
                self.mention(&value, if is_output_option(key) { Usage::Written } else { usage });
            }
            if usage.reads() || !usage.changes() {
                let code = as_code(word, false);
                self.findings.mentions.extend(quoted_paths(&code).map(|path| Mention::text(path, Usage::Literal)));
            }
            // Some other program may run it, as pytest or spark-submit would.
            if let Some(path) = text(word).filter(|_| usage == Usage::Path && !["echo", "printf"].contains(&program)) {
                if path.ends_with(".py") {
                    self.findings
                        .runs
                        .push(Run::Python(PythonEntry::HandedOver(paths::from_text(path)), self.python.clone()));
                } else if path.ends_with(".sh") {
                    self.findings.runs.push(Run::ShellScript(paths::from_text(path)));
                }
            } else if usage == Usage::Path && text(word).is_none() {
                self.findings.runs.push(Run::Computed(word.clone()));
            }
        }
    }

    fn wrapper(&mut self, arguments: &[Word], stdin: &[Word]) {
        let is_command = |word: &Word| {
            let name = program_name(word);
            is_python(name) || is_shell(name) || READERS.contains(&name) || name == "tee"
        };
        let start = arguments.iter().position(is_command).unwrap_or(arguments.len());
        let own: Vec<Word> = arguments[..start].iter().filter(|word| !self.assignment(word)).cloned().collect();
        self.arguments("", &own);
        self.simple(&arguments[start..], stdin);
    }

    fn shell(&mut self, arguments: &[Word], stdin: &[Word]) {
        let follows_o = |index: usize| {
            index > 0 && is_option(&arguments[index - 1]) && program_name(&arguments[index - 1]).ends_with('o')
        };
        let Some(first) = (0..arguments.len()).find(|index| !is_option(&arguments[*index]) && !follows_o(*index))
        else {
            return self.findings.runs.extend(stdin.iter().map(|code| Run::Shell(as_code(code, true))));
        };
        let is_inline =
            arguments[..first].iter().filter_map(text).any(|option| !option.starts_with("--") && option.contains('c'));
        match text(&arguments[first]) {
            _ if is_inline => self.findings.runs.push(Run::Shell(as_code(&arguments[first], true))),
            Some(path) if path.ends_with("bin/activate") => {
                self.python = Some(format!("{}python", path.trim_end_matches("activate")));
                self.mention(&arguments[first], Usage::Path);
            }
            Some(path) => self.findings.runs.push(Run::ShellScript(paths::from_text(path))),
            None => self.computed_script(&arguments[first]),
        }
        self.arguments("", &arguments[first + 1..]);
    }

    fn python(&mut self, program: &Word, arguments: &[Word], stdin: &[Word]) {
        let is_path = text(program).is_none_or(|word| word.contains('/'));
        if is_path {
            self.mention(program, Usage::Path);
        }
        let interpreter = self.python.clone().filter(|_| !is_path).or(text(program).map(str::to_owned));
        let mut rest = arguments;
        let entries = loop {
            let Some((word, after)) = rest.split_first() else {
                break stdin.iter().map(|code| PythonEntry::Inline(as_code(code, false))).collect();
            };
            rest = after;
            let option = text(word).filter(|_| is_option(word)).and_then(|option| option.chars().last());
            match (option, text(word), rest.split_first()) {
                (Some(letter @ ('c' | 'm')), _, Some((value, after))) => {
                    rest = after;
                    let value = as_code(value, false);
                    break vec![if letter == 'c' { PythonEntry::Inline(value) } else { PythonEntry::Module(value) }];
                }
                (Some('W' | 'X'), _, Some((_, after))) => rest = after,
                (Some(_), ..) => {}
                (None, Some("-"), _) => {
                    break stdin.iter().map(|code| PythonEntry::Inline(as_code(code, false))).collect();
                }
                (None, Some(path), _) => break vec![PythonEntry::Script(paths::from_text(path))],
                (None, None, _) => {
                    self.computed_script(word);
                    break Vec::new();
                }
            }
        };
        // Even when the code is unknown, the interpreter's version belongs in the key.
        let entries = if entries.is_empty() { vec![PythonEntry::Inline(String::new())] } else { entries };
        self.findings.runs.extend(entries.into_iter().map(|entry| Run::Python(entry, interpreter.clone())));
        self.arguments("", rest);
    }

    fn computed_script(&mut self, word: &Word) {
        self.mention(word, Usage::Read);
        self.findings.runs.push(Run::Computed(word.clone()));
    }

    fn mention(&mut self, word: &Word, usage: Usage) {
        if is_option(word) || word.is_empty() {
            return;
        }
        self.findings.mentions.push(Mention::new(word.clone(), usage));
        // curl and compilers read `@file`.
        if let Some(path) = text(word).and_then(|word| word.strip_prefix('@')) {
            self.findings.mentions.push(Mention::text(path, usage));
        }
    }
}
