//! A path with axes in it, such as `logs/{day:date}.csv`.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{AxisValue, Piece, is_name};

/// A match that takes more steps than this is given up, which only many wildcards in one name can bring about.
const MOST_STEPS: usize = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Kind {
    Text,
    Int,
    Date,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Token {
    Literal(String),
    Axis(String, Kind),
    /// Any text within one name. It is a wildcard of a glob, as that is written, and the glob has checked it.
    Wildcard(String),
    /// `**/`
    Folders,
}

/// A source's path, or the `out` of a stage with `each`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pattern(Vec<Token>);

impl Pattern {
    /// `Ok(None)` if it has no axis. Other braces are text, or with `is_glob` a glob's choices.
    pub fn parse(mut text: &str, is_glob: bool) -> Result<Option<Self>, String> {
        let mut tokens = Vec::new();
        while let Some(first) = text.chars().next() {
            let closed = |end: char| text.find(end).map(|at| &text[..=at]);
            let braced = closed('}').filter(|_| first == '{');
            let inner = braced.map(|braced| &braced[1..braced.len() - 1]).unwrap_or_default();
            let (name, kind) = inner.split_once(':').unwrap_or((inner, "text"));
            let (token, length) = match first {
                '{' if is_name(name) => (Token::Axis(name.to_owned(), kind_named(kind)?), inner.len() + 2),
                '*' if is_glob && text.starts_with("**/") => (Token::Folders, 3),
                '*' | '?' if is_glob => (Token::Wildcard(first.into()), 1),
                '[' | '{' if is_glob && let Some(class) = braced.or(closed(']').filter(|_| first == '[')) => {
                    (Token::Wildcard(class.into()), class.len())
                }
                _ => (Token::Literal(first.into()), first.len_utf8()),
            };
            match (tokens.last_mut(), token) {
                (Some(Token::Literal(last)), Token::Literal(more)) => *last += &more,
                (_, token) => tokens.push(token),
            }
            text = &text[length..];
        }
        Ok(Some(Self(tokens)).filter(|pattern| !pattern.axes().is_empty()))
    }

    /// Each once, in order.
    pub fn axes(&self) -> Vec<&str> {
        let mut axes = Vec::new();
        for token in &self.0 {
            if let Token::Axis(name, _) = token
                && !axes.contains(&name.as_str())
            {
                axes.push(name.as_str());
            }
        }
        axes
    }

    pub fn has_wildcards(&self) -> bool {
        self.0.iter().any(|token| matches!(token, Token::Wildcard(_) | Token::Folders))
    }

    /// With `*` for each axis that `text_of` has nothing for.
    pub fn spelled(&self, text_of: impl Fn(&str) -> Option<String>) -> PathBuf {
        let mut text = String::new();
        for token in &self.0 {
            let part = match token {
                Token::Literal(text) | Token::Wildcard(text) => text.clone(),
                Token::Axis(name, _) => text_of(name).unwrap_or_else(|| "*".to_owned()),
                Token::Folders => "**/".to_owned(),
            };
            // Two stars would stand for any folders.
            if !(part == "*" && text.ends_with('*')) {
                text += &part;
            }
        }
        text.into()
    }

    /// The folder before its first axis or wildcard.
    pub fn base(&self) -> &Path {
        match self.0.first() {
            Some(Token::Literal(text)) => Path::new(text.rsplit_once('/').map_or("", |(folder, _)| folder)),
            _ => Path::new(""),
        }
    }

    /// Of two patterns that match a path, the one with more plain text is meant.
    pub fn plain_length(&self) -> usize {
        self.0.iter().map(|token| if let Token::Literal(text) = token { text.len() } else { 0 }).sum()
    }

    /// Whether a path fits, whatever the kinds of the axes.
    pub fn matches(&self, path: &Path) -> bool {
        path.starts_with(self.base()) && !self.search(path, false, 1).is_empty()
    }

    /// Whether a path could be a folder on the way to one that fits.
    pub fn leads_through(&self, folder: &Path) -> bool {
        let rest = self.spelled(|_| Some("x".to_owned()));
        let rest = PathBuf::from_iter(rest.iter().skip(folder.iter().count()));
        !rest.as_os_str().is_empty() && self.matches(&folder.join(rest))
    }

    /// The ways in which a path fits, up to two. Each has the values, and the text of each as the path has it.
    pub fn fits(&self, path: &Path) -> Vec<(Piece, Vec<String>)> {
        self.search(path, true, 2)
    }

    fn search(&self, path: &Path, is_typed: bool, most: usize) -> Vec<(Piece, Vec<String>)> {
        let mut search = Search { is_typed, most, steps: 0, bound: Vec::new(), found: Vec::new() };
        search.follow(&self.0, &path.to_string_lossy());
        search.found
    }
}

fn kind_named(name: &str) -> Result<Kind, String> {
    match name {
        "text" => Ok(Kind::Text),
        "int" => Ok(Kind::Int),
        "date" => Ok(Kind::Date),
        _ => Err(format!("`{name}` is no kind of axis; write {{name}}, {{name:int}} or {{name:date}}")),
    }
}

struct Search<'a> {
    is_typed: bool,
    most: usize,
    steps: usize,
    bound: Vec<(&'a str, AxisValue, String)>,
    found: Vec<(Piece, Vec<String>)>,
}

impl<'a> Search<'a> {
    fn follow(&mut self, tokens: &'a [Token], text: &str) {
        self.steps += 1;
        let Some((token, later)) = tokens.split_first() else {
            if text.is_empty() {
                self.note();
            }
            return;
        };
        let name_end = text.find('/').unwrap_or(text.len());
        match token {
            Token::Literal(literal) => text.strip_prefix(literal).into_iter().for_each(|rest| self.follow(later, rest)),
            Token::Folders => {
                self.follow(later, text);
                text.split_once('/').into_iter().for_each(|(_, rest)| self.follow(tokens, rest));
            }
            Token::Wildcard(written) if written == "?" || written.starts_with('[') => {
                let first = text[..name_end].chars().next();
                first.into_iter().for_each(|first| self.follow(later, &text[first.len_utf8()..]));
            }
            Token::Wildcard(written)
                if let Some(choices) = written
                    .strip_prefix('{')
                    .filter(|choices| !choices.contains(['*', '?', '[']) && !choices.contains("..")) =>
            {
                choices
                    .trim_end_matches('}')
                    .split(',')
                    .filter_map(|choice| text.strip_prefix(choice))
                    .for_each(|rest| self.follow(later, rest));
            }
            Token::Wildcard(_) | Token::Axis(..) => {
                for end in (0..=name_end).filter(|end| text.is_char_boundary(*end)) {
                    let may_go_on = match later.first() {
                        Some(Token::Literal(literal)) => text[end..].starts_with(literal),
                        next => next.is_some() || end == text.len(),
                    };
                    if may_go_on && self.found.len() < self.most && self.steps < MOST_STEPS {
                        self.bind(token, &text[..end], later, &text[end..]);
                    }
                }
            }
        }
    }

    fn bind(&mut self, token: &'a Token, text: &str, later: &'a [Token], rest: &str) {
        let Token::Axis(name, kind) = token else { return self.follow(later, rest) };
        let value = match kind {
            _ if text.is_empty() => None,
            Kind::Int if self.is_typed => text.parse().ok().filter(|_| !text.starts_with('+')).map(AxisValue::Int),
            Kind::Date if self.is_typed => AxisValue::date(text),
            _ => Some(AxisValue::Text(text.to_owned())),
        };
        match (self.bound.iter().find(|(other, ..)| other == name), value) {
            (Some((.., earlier)), Some(_)) if earlier == text => self.follow(later, rest),
            (None, Some(value)) => {
                self.bound.push((name, value, text.to_owned()));
                self.follow(later, rest);
                self.bound.pop();
            }
            _ => {}
        }
    }

    fn note(&mut self) {
        let piece = Piece(self.bound.iter().map(|(name, value, _)| ((*name).to_owned(), value.clone())).collect());
        if !self.found.iter().any(|(other, _)| *other == piece) {
            self.found.push((piece, self.bound.iter().map(|(.., text)| text.clone()).collect()));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn fits(pattern: &str, path: &str) -> Vec<String> {
        Pattern::parse(pattern, true)
            .unwrap()
            .unwrap()
            .fits(path.as_ref())
            .iter()
            .map(|(piece, _)| piece.to_string())
            .collect()
    }

    #[test]
    fn a_path_fits_in_no_way_one_or_several() {
        assert_eq!(fits("logs/{day:date}.csv", "logs/20260102.csv"), ["2026-01-02"]);
        assert_eq!(fits("{a}_{n:int}/**/*.{csv,tsv}", "x_y_007/b/c.tsv"), ["a=x_y,n=7"]);
        assert_eq!(fits("{a}/{a}.txt", "x/x.txt"), ["x"]);
        assert_eq!(fits("{a}_{b}.txt", "x_y_z.txt"), ["a=x,b=y_z", "a=x_y,b=z"]);
        for (pattern, path) in
            [("{a}/{a}.txt", "x/y.txt"), ("{a}.txt", "x/y.txt"), ("{d:date}", "notes"), ("{a}.txt", ".txt")]
        {
            assert!(fits(pattern, path).is_empty(), "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn what_fits_is_spelled_again_from_its_values(text in r"(\{a\}|\{b:int\}|\{|\}|\[|\]|\*|\*\*/|/|é|1|,){0,7}", path in r"[é1/{}*]{0,7}", is_glob: bool) {
            if let Ok(Some(pattern)) = Pattern::parse(&text, is_glob) {
                for (piece, texts) in pattern.fits(path.as_ref()).into_iter().filter(|_| !pattern.has_wildcards() && !path.contains('*')) {
                    let text_of = |axis: &str| Some(texts[piece.0.iter().position(|(name, _)| name == axis)?].clone());
                    prop_assert_eq!(pattern.spelled(text_of), PathBuf::from(&path));
                }
            }
        }
    }
}
