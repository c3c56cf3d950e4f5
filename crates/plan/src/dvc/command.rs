//! Turns a `cmd` into bash that gets the same words from variables, so that params stay params.

use std::path::Path;

use ckb_model::Value;

use super::values::{Found, Home, Piece};
use crate::{Error, Result};

/// DVC puts a value into the command's text, where these would be syntax. From a variable they would not.
const SYNTAX: [char; 13] = ['\'', '"', '\\', '$', '`', ';', '&', '|', '<', '>', '(', ')', '\n'];

/// How DVC spells the entries of a map as options, by the section `parsing` of its config.
#[derive(Clone, Copy, Default)]
pub struct Options {
    pub negates_flags: bool,
    pub repeats_for_lists: bool,
}

pub struct Command<'a> {
    pub options: Options,
    /// Gives the variable that will hold a value, if there can be one.
    pub variable_for: &'a mut dyn FnMut(&Home) -> Option<String>,
    /// The values of which the command holds a copy, or the keys.
    pub copied: &'a mut Vec<Home>,
    /// The values that the stage's outs hold, in DVC's spelling.
    pub in_paths: &'a [Home],
}

pub fn quoted(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "_@%+=:,./-".contains(c));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

impl Command<'_> {
    /// DVC runs each command of a list in a shell of its own, and stops at the first that fails.
    pub fn script(&mut self, folder: &Path, commands: Vec<Vec<Piece>>) -> Result<String> {
        let (is_list, mut lines) = (commands.len() > 1, Vec::new());
        for pieces in commands {
            let line = self.line(pieces)?;
            let may_leak = line.contains([';', '&', '\n'])
                || ["cd ", "export ", "source ", ". ", "!"].iter().any(|start| line.starts_with(start));
            // DVC's shell goes on after a failure inside one command, whose status is that of its last part.
            let line = if line.contains([';', '\n']) { format!("set +e; {line}") } else { line };
            lines.push(match is_list && may_leak {
                true if line.contains(['#', '\n']) || line.starts_with('(') => format!("(\n{line}\n)"),
                true => format!("({line})"),
                false => line,
            });
        }
        // Nor does it mind a failure before the end of a pipe, as when `grep` finds nothing or `head` has had enough.
        if lines.iter().any(|line| line.replace("||", "").contains('|')) {
            lines.insert(0, "set +o pipefail".to_owned());
        }
        if !folder.as_os_str().is_empty() {
            lines.insert(0, format!("cd {}", quoted(&folder.to_string_lossy())));
        }
        Ok(lines.join("\n"))
    }

    fn line(&mut self, pieces: Vec<Piece>) -> Result<String> {
        let mut line = String::new();
        for (position, piece) in pieces.iter().enumerate() {
            let found = match piece {
                Piece::Text(text) => {
                    line += text;
                    continue;
                }
                Piece::Value(found) => found,
            };
            let Some(text) = found.text() else {
                line += &self.options_of(found)?;
                continue;
            };
            let is_followed = match pieces.get(position + 1) {
                Some(Piece::Text(next)) => next.starts_with(|c: char| c.is_alphanumeric() || c == '_'),
                next => next.is_some(),
            };
            let variable = if text.contains(SYNTAX) || text.starts_with('~') { None } else { self.variable(found) };
            let expansion = match variable {
                _ if let Home::Axis(axes) = &found.home => match &axes[..] {
                    [only] if !is_followed => format!("${only}"),
                    _ => Vec::from_iter(axes.iter().map(|axis| format!("${{{axis}}}"))).join("-"),
                },
                Some(name) if found.value() == Value::Null => format!("${{{name}:-None}}"),
                Some(name) if is_followed => format!("${{{name}}}"),
                Some(name) => format!("${name}"),
                None => {
                    self.copied.push(found.home.clone());
                    line += &text;
                    continue;
                }
            };
            line += &if ends_in_single_quotes(&line) { format!("'\"{expansion}\"'") } else { expansion };
        }
        Ok(line.trim().to_owned())
    }

    /// A map in a command is an option for each of its leaves.
    fn options_of(&mut self, map: &Found) -> Result<String> {
        if !matches!(map.value(), Value::Map(_)) {
            return Err(Error::new("a command cannot hold a list"));
        }
        self.copied.push(map.home.clone());
        let (mut words, mut waiting) = (Vec::new(), Vec::from_iter(map.children().into_iter().rev()));
        while let Some((name, found)) = waiting.pop() {
            let option = quoted(&format!("--{name}"));
            match found.value() {
                Value::Map(_) => waiting
                    .extend(found.children().into_iter().rev().map(|(key, inner)| (format!("{name}.{key}"), inner))),
                Value::Bool(is_set) => {
                    let unset =
                        if self.options.negates_flags { quoted(&format!("--no-{name}")) } else { String::new() };
                    words.push(match (self.variable_for)(&found.home) {
                        Some(variable) if unset.is_empty() => format!("$([ ${variable} = false ] || echo {option})"),
                        Some(variable) => format!("$([ ${variable} = false ] && echo {unset} || echo {option})"),
                        None if is_set => option,
                        None => unset,
                    });
                }
                Value::List(_) => {
                    for (position, (_, item)) in found.children().into_iter().enumerate() {
                        words.extend((position == 0 || self.options.repeats_for_lists).then(|| option.clone()));
                        words.push(self.word(&item)?);
                    }
                }
                _ => words.extend([option, self.word(&found)?]),
            }
        }
        words.retain(|word| !word.is_empty());
        Ok(words.join(" "))
    }

    /// `None` if a variable would not do what DVC's text does. `1e-5` is as good as `1e-05`, except in a path.
    fn variable(&mut self, found: &Found) -> Option<String> {
        let value = found.value();
        let is_alike = value == Value::Null || found.text() == Some(value.for_shell());
        let will_do = is_alike || (matches!(value, Value::Float(_)) && !self.in_paths.contains(&found.home));
        if will_do { (self.variable_for)(&found.home) } else { None }
    }

    fn word(&mut self, found: &Found) -> Result<String> {
        let text = found.text().ok_or_else(|| Error::new("a command cannot hold a list of lists or maps"))?;
        Ok(match self.variable(found) {
            Some(name) if found.value() == Value::Null => format!("\"${{{name}:-None}}\""),
            Some(name) => format!("\"${name}\""),
            None => quoted(&text),
        })
    }
}

fn ends_in_single_quotes(text: &str) -> bool {
    let (mut quote, mut is_escaped) = (None, false);
    for c in text.chars() {
        match (quote, c) {
            _ if std::mem::take(&mut is_escaped) => {}
            (Some(open), _) if open == c => quote = None,
            (None | Some('"'), '\\') => is_escaped = true,
            (None, '\'' | '"') => quote = Some(c),
            _ => {}
        }
    }
    quote == Some('\'')
}
