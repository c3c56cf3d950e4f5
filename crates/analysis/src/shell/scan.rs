//! Splits bash into simple commands and their words.
//!
//! This is no parser: it accepts any text, and leaves syntax errors to bash. It drops comments
//! and spare blanks from the canonical form only while it is sure that bash ignores them too.
//!
//! A bash parser would not serve. Stored keys hold digests of this canonical form, which is the text itself and
//! no tree, and a command that bash runs must never be refused because another grammar lacks its syntax.

use std::ops::Range;

use crate::mention::Piece;

pub type Word = Vec<Piece>;

/// The variable that stands for `$(dirname "$0")` and its kin. No real one has this name.
pub const OWN_FOLDER: &str = "0/..";
const MAX_NESTING: usize = 100;
/// Code that mentions one of these can see its own text or line numbers.
const SELF_AWARE: [&str; 7] = ["LINENO", "BASH_", "${0", "declare -f", "typeset -f", "caller", "shopt"];

#[derive(Debug, Default)]
pub struct Command {
    pub words: Vec<Word>,
    pub reads: Vec<Word>,
    pub writes: Vec<Word>,
    pub appends: Vec<Word>,
    /// Here-documents and here-strings.
    pub stdin: Vec<Word>,
    /// Every variable that is expanded in it.
    pub variables: Vec<String>,
}

#[derive(Debug, Default)]
pub struct Script {
    /// A substitution comes before the command that it is part of.
    pub commands: Vec<Command>,
    pub canonical: String,
    /// The variables that are expanded outside quotes, where bash cuts their values at blanks.
    pub unquoted: Vec<String>,
}

pub fn scan(text: &str) -> Script {
    let mut scanner = Scanner { text, ..Scanner::default() };
    scanner.list(false);
    let is_sure = !scanner.is_unsure && !SELF_AWARE.iter().any(|word| text.contains(word));
    let canonical = if is_sure { without_gaps(text, &scanner.gaps) } else { text.to_owned() };
    Script { commands: scanner.commands, canonical, unquoted: scanner.unquoted }
}

fn without_gaps(text: &str, gaps: &[(Range<usize>, bool)]) -> String {
    let (mut canonical, mut from) = (String::with_capacity(text.len()), 0);
    for (gap, ends_line) in gaps {
        canonical.push_str(&text[from..gap.start]);
        if gap.start > 0 && gap.end < text.len() {
            canonical.push(if *ends_line { '\n' } else { ' ' });
        }
        from = gap.end;
    }
    canonical + &text[from..]
}

struct HereDocument {
    end: String,
    expands: bool,
    strips_tabs: bool,
    /// The index that its command has, once that has ended.
    command: Option<usize>,
}

#[derive(Default)]
struct Scanner<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
    commands: Vec<Command>,
    /// Runs of blanks and comments between tokens, and whether each holds a line end.
    gaps: Vec<(Range<usize>, bool)>,
    here_documents: Vec<HereDocument>,
    variables: Vec<String>,
    unquoted: Vec<String>,
    is_unsure: bool,
}

fn push_text(word: &mut Word, text: char) {
    match word.last_mut() {
        Some(Piece::Text(last)) => last.push(text),
        _ => word.push(Piece::Text(text.into())),
    }
}

fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

impl<'a> Scanner<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn peek(&self) -> Option<char> {
        self.rest().chars().next()
    }

    fn next(&mut self) -> Option<char> {
        self.peek().inspect(|c| self.at += c.len_utf8())
    }

    fn eat(&mut self, token: &str) -> bool {
        let is_there = self.rest().starts_with(token);
        self.at += if is_there { token.len() } else { 0 };
        is_there
    }

    fn take_while(&mut self, test: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken = &rest[..rest.find(|c| !test(c)).unwrap_or(rest.len())];
        self.at += taken.len();
        taken
    }

    fn nested(&mut self, scan: impl FnOnce(&mut Self)) {
        if self.depth == MAX_NESTING {
            self.is_unsure = true;
            self.at = self.text.len();
            return;
        }
        self.depth += 1;
        scan(self);
        self.depth -= 1;
    }

    /// Commands up to the end of the text, or to the `)` that closes a substitution.
    fn list(&mut self, is_substitution: bool) {
        let outer_variables = std::mem::take(&mut self.variables);
        let (mut command, mut parentheses, mut cases) = (Command::default(), 0_usize, 0_usize);
        loop {
            if self.gap() {
                self.end(&mut command);
                self.here_document_bodies();
                continue;
            }
            let Some(next) = self.peek() else {
                self.is_unsure |= is_substitution;
                break;
            };
            if self.opens_arithmetic() && self.eat("((") {
                self.arithmetic(')');
            } else if self.redirection(&mut command) {
                continue;
            } else if ";&|()".contains(next) {
                self.at += 1;
                match next {
                    '(' => parentheses += 1,
                    ')' if parentheses > 0 => parentheses -= 1,
                    ')' if is_substitution && cases == 0 => break,
                    _ => {}
                }
                self.end(&mut command);
            } else {
                let start = self.at;
                let word = self.word();
                match &self.text[start..self.at] {
                    "case" if command.words.is_empty() => cases += 1,
                    "esac" if command.words.is_empty() => cases = cases.saturating_sub(1),
                    // Blanks count inside a regular expression's parentheses.
                    "=~" => self.is_unsure = true,
                    _ => {}
                }
                self.is_unsure |= is_substitution && &self.text[start..self.at] == "case";
                let is_descriptor =
                    self.rest().starts_with(['<', '>']) && self.text[start..self.at].parse::<u8>().is_ok();
                if !is_descriptor {
                    command.words.push(word);
                }
            }
        }
        self.end(&mut command);
        self.variables = outer_variables;
    }

    fn end(&mut self, command: &mut Command) {
        command.variables = std::mem::take(&mut self.variables);
        for document in &mut self.here_documents {
            document.command.get_or_insert(self.commands.len());
        }
        self.commands.push(std::mem::take(command));
    }

    /// Passes over blanks and comments, and says whether a line ended.
    fn gap(&mut self) -> bool {
        let (start, mut ends_line, mut has_blank) = (self.at, false, false);
        while let Some(next) = self.peek() {
            match next {
                ' ' | '\t' | '\n' => self.at += 1,
                '#' => drop(self.take_while(|c| c != '\n')),
                _ if self.eat("\\\n") => continue,
                _ => break,
            }
            has_blank = true;
            ends_line |= next == '\n';
            if ends_line && !self.here_documents.is_empty() {
                break;
            }
        }
        // A continued line alone separates nothing: `&\` and then `&` is one operator.
        if has_blank {
            self.gaps.push((start..self.at, ends_line));
        }
        ends_line
    }

    fn redirection(&mut self, command: &mut Command) -> bool {
        const OPERATORS: [&str; 12] = ["<<<", "<<-", "<<", "&>>", "&>", ">>", ">|", ">&", "<&", "<>", "<", ">"];
        if self.rest().starts_with("<(") || self.rest().starts_with(">(") {
            return false;
        }
        let Some(operator) = OPERATORS.into_iter().find(|operator| self.eat(operator)) else { return false };
        self.is_unsure |= self.gap();
        let start = self.at;
        let word = self.word();
        match operator {
            "<<<" => command.stdin.push(word),
            "<<" | "<<-" => {
                let written = &self.text[start..self.at];
                self.is_unsure |= written.contains(['$', '`']);
                self.here_documents.push(HereDocument {
                    end: written.replace(['\'', '"', '\\'], ""),
                    expands: !written.contains(['\'', '"', '\\']),
                    strips_tabs: operator == "<<-",
                    command: None,
                });
            }
            "<&" => {}
            "<" | "<>" => command.reads.push(word),
            ">>" | "&>>" => command.appends.push(word),
            _ => command.writes.push(word),
        }
        true
    }

    fn here_document_bodies(&mut self) {
        for document in std::mem::take(&mut self.here_documents) {
            let mut body = String::new();
            while self.peek().is_some() {
                let line = self.take_while(|c| c != '\n');
                let line = if document.strips_tabs { line.trim_start_matches('\t') } else { line };
                self.is_unsure |= line.ends_with('\\') && document.expands;
                if line == document.end {
                    break;
                }
                self.eat("\n");
                body.extend([line, "\n"]);
            }
            let (word, variables) = match document.expands {
                true => self.inner(&body, |inner, word| inner.quoted(word, None)),
                false => (vec![Piece::Text(body)], Vec::new()),
            };
            if let Some(command) = document.command.and_then(|index| self.commands.get_mut(index)) {
                command.stdin.push(word);
                command.variables.extend(variables);
            }
            // The next body starts on the next line; after the last, the line end is a gap.
            if self.rest().starts_with('\n') && self.gaps.last().is_some_and(|(gap, _)| gap.end < self.at) {
                self.at += 1;
            }
        }
    }

    /// Scans text that stays as it is in the canonical form.
    fn inner(&mut self, text: &str, scan: impl FnOnce(&mut Scanner, &mut Word)) -> (Word, Vec<String>) {
        let (mut inner, mut word) = (Scanner { text, depth: self.depth, ..Scanner::default() }, Word::new());
        inner.nested(|inner| scan(inner, &mut word));
        self.commands.append(&mut inner.commands);
        (word, inner.variables)
    }

    fn word(&mut self) -> Word {
        let (start, mut word) = (self.at, Word::new());
        while let Some(next) = self.peek() {
            if self.eat("<(") || self.eat(">(") {
                self.nested(|scanner| scanner.list(true));
                word.push(Piece::Unknown);
                continue;
            }
            if " \t\n;&|<>()".contains(next) {
                // Blanks count inside an extended glob such as `@(a b)`.
                self.is_unsure |= next == '(' && self.text[start..self.at].ends_with(['?', '*', '+', '@', '!']);
                break;
            }
            self.at += next.len_utf8();
            match next {
                '\\' => self.next().filter(|c| *c != '\n').into_iter().for_each(|c| push_text(&mut word, c)),
                '\'' => {
                    self.take_while(|c| c != '\'').chars().for_each(|c| push_text(&mut word, c));
                    self.is_unsure |= !self.eat("'");
                }
                '"' => self.quoted(&mut word, Some('"')),
                '$' if self.eat("'") => self.escaped_string(&mut word),
                '$' | '`' => {
                    self.expansion(next, &mut word);
                    if let Some(Piece::Variable(name)) = word.last()
                        && !self.text[start..self.at].contains('=')
                    {
                        self.unquoted.push(name.clone());
                    }
                }
                _ => push_text(&mut word, next),
            }
        }
        // Blanks count inside a subscript, as in `a[x y]=1`.
        let written = &self.text[start..self.at];
        self.is_unsure |= !["[", "[["].contains(&written)
            && written.split(['\'', '"']).next().is_some_and(|bare| bare.contains('['))
            && !written.contains(']');
        word
    }

    fn escaped_string(&mut self, word: &mut Word) {
        while let Some(next) = self.next().filter(|c| *c != '\'') {
            if next == '\\' {
                self.next();
            }
        }
        word.push(Piece::Unknown);
    }

    /// Text in double quotes, or the body of a here-document.
    fn quoted(&mut self, word: &mut Word, end: Option<char>) {
        while let Some(next) = self.next() {
            match next {
                _ if Some(next) == end => return,
                '\\' if self.eat("\n") => {}
                '\\' if self.peek().is_some_and(|c| "$`\\".contains(c) || Some(c) == end) => {
                    self.next().into_iter().for_each(|c| push_text(word, c));
                }
                '$' | '`' => self.expansion(next, word),
                _ => push_text(word, next),
            }
        }
        self.is_unsure |= end.is_some();
    }

    /// What follows a `$` or a backtick.
    fn expansion(&mut self, opener: char, word: &mut Word) {
        let piece = if opener == '`' {
            let body = self.take_while(|c| c != '`');
            self.is_unsure |= !self.eat("`") || body.contains('\\');
            self.inner(body, |inner, _| inner.list(false));
            Piece::Unknown
        } else if self.opens_arithmetic() && self.eat("((") {
            self.arithmetic(')');
            Piece::Unknown
        } else if self.eat("[") {
            self.arithmetic(']');
            Piece::Unknown
        } else if self.eat("(") {
            let start = self.at;
            self.is_unsure |= !self.here_documents.is_empty();
            self.nested(|scanner| scanner.list(true));
            match &self.text[start..self.at] {
                "pwd)" => Piece::Variable("PWD".into()),
                code if code.contains("dirname")
                    && !code.contains("..")
                    && (code.contains("$0") || code.contains("BASH_SOURCE")) =>
                {
                    Piece::Variable(OWN_FOLDER.into())
                }
                _ => Piece::Unknown,
            }
        } else if self.eat("{") {
            let mut piece = Piece::Unknown;
            self.nested(|scanner| piece = scanner.braces());
            piece
        } else if self.peek().is_some_and(|c| c.is_ascii_alphabetic() || c == '_') {
            let name = self.take_while(is_name_char).to_owned();
            self.variables.push(name.clone());
            Piece::Variable(name)
        } else if let Some(special) = self.peek().filter(|c| c.is_ascii_digit() || "@*#?$!-".contains(*c)) {
            self.at += 1;
            // `$0` is the script's own path, through which it can read its comments.
            self.is_unsure |= special == '0';
            Piece::Unknown
        } else {
            return push_text(word, '$');
        };
        word.push(piece);
    }

    /// The inside of `${...}`.
    fn braces(&mut self) -> Piece {
        let is_plain = !(self.eat("#") || self.eat("!"));
        let name = self.take_while(is_name_char).to_owned();
        let is_name = ckb_model::is_name(&name);
        if is_name {
            self.variables.push(name.clone());
        }
        if self.eat("}") {
            return if is_plain && is_name { Piece::Variable(name) } else { Piece::Unknown };
        }
        // Offsets and subscripts are arithmetic, where a bare name is a variable.
        let is_arithmetic = self.rest().starts_with('[')
            || self.rest().strip_prefix(':').is_some_and(|rest| !rest.starts_with(['-', '=', '?', '+']));
        let has_default = self.eat(":-") || self.eat(":=") || self.eat("-");
        let mut operand = Word::new();
        while let Some(next) = self.next().filter(|c| *c != '}') {
            match next {
                '\\' => drop(self.next()),
                '"' => self.quoted(&mut operand, Some('"')),
                '$' | '`' => self.expansion(next, &mut operand),
                _ => {
                    // Whether these quote, here, depends on what is around the braces.
                    self.is_unsure |= "'{".contains(next);
                    push_text(&mut operand, next);
                }
            }
        }
        for piece in operand.iter().filter(|_| is_arithmetic) {
            if let Piece::Text(text) = piece {
                self.add_bare_names(text);
            }
        }
        if has_default {
            let words = vec![vec![Piece::Text(":".into())], operand];
            self.commands.push(Command { words, ..Command::default() });
            return Piece::Variable(name);
        }
        Piece::Unknown
    }

    /// Up to the `))` or `]` that closes it.
    fn arithmetic(&mut self, closer: char) {
        let (opener, mut open) = if closer == ')' { ('(', 2) } else { ('[', 1) };
        let body = {
            let start = self.at;
            while open > 0
                && let Some(next) = self.next()
            {
                open += i32::from(next == opener) - i32::from(next == closer);
            }
            &self.text[start..self.at]
        };
        self.is_unsure |= open > 0 || body.contains(['\'', '"', '`', '\\', '\n']);
        let (pieces, variables) = self.inner(body, |inner, word| inner.quoted(word, None));
        self.variables.extend(variables);
        for piece in pieces {
            if let Piece::Text(text) = piece {
                self.add_bare_names(&text);
            }
        }
    }

    /// `((a; b) | c)` is two subshells: the inner bracket closes apart from the outer one.
    fn opens_arithmetic(&self) -> bool {
        let Some(body) = self.rest().strip_prefix("((") else { return false };
        let (mut open, mut quote) = (1, None);
        let closing = body.bytes().position(|byte| {
            match (quote, byte) {
                (None, b'\'' | b'"') => quote = Some(byte),
                (None, _) => open += i32::from(byte == b'(') - i32::from(byte == b')'),
                (Some(_), _) => quote = quote.filter(|quote| *quote != byte),
            }
            open == 0
        });
        closing.is_none_or(|at| body[at..].starts_with("))") || body[..at].contains(['`', '\\']))
    }

    fn add_bare_names(&mut self, text: &str) {
        let names = text.split(|c| !is_name_char(c)).filter(|word| ckb_model::is_name(word));
        self.variables.extend(names.map(str::to_owned));
    }
}

#[cfg(test)]
mod tests;
