//! Spark's SQL as tokens, with keywords and function names in lower case.
//!
//! Spark reserves almost no word, and the case of a name can change a result, so a word is a keyword
//! only where it can be nothing else.

use crate::{Error, Result};

/// They end a FROM clause.
pub const CLAUSES: [&str; 17] = [
    "select",
    "where",
    "group",
    "order",
    "having",
    "limit",
    "offset",
    "union",
    "except",
    "intersect",
    "minus",
    "window",
    "qualify",
    "cluster",
    "distribute",
    "sort",
    "values",
];
/// With those above: the words whose case does not count, and that are no alias.
const KEYWORDS: [&str; 42] = [
    "all",
    "and",
    "anti",
    "as",
    "asc",
    "between",
    "by",
    "case",
    "cross",
    "desc",
    "distinct",
    "else",
    "end",
    "exists",
    "false",
    "from",
    "full",
    "in",
    "inner",
    "is",
    "join",
    "lateral",
    "left",
    "like",
    "natural",
    "not",
    "null",
    "on",
    "or",
    "outer",
    "over",
    "partition",
    "pivot",
    "right",
    "semi",
    "tablesample",
    "then",
    "true",
    "unpivot",
    "using",
    "when",
    "with",
];

pub struct Token {
    pub text: String,
    pub follows_blank: bool,
    pub line: usize,
    is_keyword: bool,
}

impl Token {
    pub fn is_name(&self) -> bool {
        self.text.starts_with(|c: char| c.is_alphabetic() || "_`".contains(c))
            && !self.text.ends_with(['\'', '"'])
            && !self.is_keyword
    }

    pub fn name(&self) -> String {
        self.text.trim_matches('`').to_owned()
    }

    /// Its text, unless that would make a name look like a keyword.
    pub fn word(&self) -> &str {
        if !self.is_keyword && may_be_keyword(&self.text) { "name" } else { &self.text }
    }
}

fn may_be_keyword(word: &str) -> bool {
    CLAUSES.contains(&word) || KEYWORDS.contains(&word)
}

fn fold_case(tokens: &mut [Token]) {
    const JOINS: [&str; 9] = ["left", "right", "full", "inner", "cross", "natural", "semi", "anti", "outer"];
    let lower: Vec<String> = tokens.iter().map(|token| token.text.to_lowercase()).collect();
    let mut open_cases = 0_usize;
    for (at, token) in tokens.iter_mut().enumerate() {
        let word =
            |offset: isize| at.checked_add_signed(offset).and_then(|at| lower.get(at)).map_or("", String::as_str);
        let (before, this, after) = (word(-1), word(0), word(1));
        let is_in_path = [".", ":"].contains(&before) || after == "." || (after == ":" && word(2) != ":");
        if is_in_path || (before == "as" && this != "select") || !this.chars().all(|c| c.is_alphanumeric() || c == '_')
        {
            continue;
        }
        let starts_item = ["select", "distinct", "with", "by", ",", "(", "when", "then", "else"].contains(&before);
        token.is_keyword = match this {
            "order" | "group" | "cluster" | "distribute" | "sort" | "partition" => after == "by",
            _ if JOINS.contains(&this) => after == "join" || JOINS.contains(&after),
            "end" => open_cases > 0 && !starts_item,
            "asc" | "desc" => !starts_item && after != "from",
            "values" => ["from", "(", "", "join", "all", "union"].contains(&before) && ![")", ",", ""].contains(&after),
            "limit" | "offset" | "window" | "qualify" | "minus" | "pivot" | "unpivot" | "over" => {
                !starts_item && !["from", "join"].contains(&before) && ![",", ")", "", "from", "as"].contains(&after)
            }
            _ => may_be_keyword(this),
        };
        match this {
            "case" => open_cases += 1,
            "end" if token.is_keyword => open_cases -= 1,
            _ => {}
        }
        if token.is_keyword || this == "table" || after == "(" {
            token.text = this.to_owned();
        }
    }
}

pub fn tokenize(text: &str) -> Result<Vec<Token>> {
    let (mut tokens, mut rest, mut line, mut follows_blank): (Vec<Token>, _, _, _) = (Vec::new(), text, 1, false);
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    while let Some(first) = rest.chars().next() {
        let is_comment = rest.starts_with("--") || (rest.starts_with("/*") && !rest.starts_with("/*+"));
        let length = match first {
            '-' if is_comment => Some(rest.find('\n').unwrap_or(rest.len())),
            '/' if rest.starts_with("/*") => comment_length(rest),
            '\'' | '"' | '`' => quoted_length(rest, first != '`'),
            'r' | 'R' if rest[1..].starts_with(['\'', '"']) => {
                quoted_length(&rest[1..], false).map(|length| length + 1)
            }
            '$' => Some(rest[1..].find(|c| !is_word(c) && c != '.').map_or(rest.len(), |end| end + 1)),
            _ if is_word(first) => Some(rest.find(|c| !is_word(c)).unwrap_or(rest.len())),
            _ => Some(first.len_utf8()),
        };
        let length = length
            .ok_or_else(|| Error { line: Some(line), ..Error::new("bad SQL: a quote or a comment is never closed") })?;
        let (piece, later) = rest.split_at(length);
        if is_comment || first.is_whitespace() {
            follows_blank = true;
        } else {
            tokens.push(Token {
                text: piece.to_owned(),
                follows_blank: std::mem::take(&mut follows_blank),
                line,
                is_keyword: false,
            });
        }
        line += piece.matches('\n').count();
        rest = later;
    }
    fold_case(&mut tokens);
    Ok(tokens)
}

fn quoted_length(text: &str, has_escapes: bool) -> Option<usize> {
    let (quote, mut is_escaped) = (text.chars().next()?, false);
    let closes = |(_, c): &(usize, char)| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        is_escaped = has_escapes && *c == '\\' && !was_escaped;
        *c == quote && !was_escaped
    };
    text.char_indices().skip(1).find(closes).map(|(at, _)| at + 1)
}

/// Spark's comments nest.
fn comment_length(text: &str) -> Option<usize> {
    let (mut depth, mut at) = (0, 0);
    loop {
        match text.as_bytes().get(at..at + 2)? {
            b"/*" => (depth, at) = (depth + 1, at + 2),
            b"*/" if depth == 1 => return Some(at + 2),
            b"*/" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
}
