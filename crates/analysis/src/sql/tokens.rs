//! A query's text as tokens, with the names and literals that the tokenizer splits made whole.

use sqlparser::keywords::Keyword;
use sqlparser::parser::ParserError;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::Dialect;
use super::grammar::Grammar;

/// Spark's strings keep their escapes here, so that they are printed as they were written.
pub fn tokens(text: &str, dialect: Dialect) -> Result<Vec<TokenWithSpan>, ParserError> {
    let grammar = Grammar(dialect);
    let split = Tokenizer::new(&grammar, text).with_unescape(dialect != Dialect::Spark).tokenize_with_location()?;
    let named = with_whole_names(split);
    match dialect {
        Dialect::Default => Ok(with_whole_numbers(named)),
        Dialect::Spark => with_spark_literals(named),
    }
}

/// The tokenizer ends a name at a character such as `１` or `・`, which Japanese names hold.
fn with_whole_names(split: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut tokens: Vec<TokenWithSpan> = Vec::new();
    let mut is_joining = false;
    for next in split {
        let (piece, is_odd) = match &next.token {
            Token::Char(odd) if !odd.is_ascii() && !"‘’“”，；＝＊".contains(*odd) => {
                (Some(odd.to_string()), true)
            }
            Token::Word(word) if word.quote_style.is_none() => (Some(word.value.clone()), false),
            Token::Number(digits, false) if is_joining => (Some(digits.clone()), false),
            _ => (None, false),
        };
        match (tokens.last_mut().map(|last| &mut last.token), &piece) {
            (Some(Token::Word(name)), Some(piece)) if is_joining || (is_odd && name.quote_style.is_none()) => {
                name.value += piece;
                name.quote_style = Some('"');
                name.keyword = Keyword::NoKeyword;
            }
            (_, Some(piece)) if is_odd => {
                tokens.push(TokenWithSpan { token: Token::make_word(piece, Some('"')), ..next })
            }
            _ => tokens.push(next),
        }
        is_joining = piece.is_some() && (is_odd || is_joining);
    }
    tokens
}

/// The parser would take `1_000` for the number 1 with the alias `_000`.
fn with_whole_numbers(split: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let is_digits = |word: &str| word.starts_with('_') && word.chars().all(|c| c == '_' || c.is_ascii_digit());
    let mut tokens: Vec<TokenWithSpan> = Vec::new();
    let mut is_joining = false;
    for next in split {
        let digits = match &next.token {
            Token::Word(word) if word.quote_style.is_none() && is_digits(&word.value) => Some(&word.value),
            Token::Number(fraction, false) if is_joining => Some(fraction),
            _ => None,
        };
        is_joining = false;
        if let (Some(Token::Number(number, false)), Some(digits)) =
            (tokens.last_mut().map(|last| &mut last.token), digits)
        {
            *number += &digits.replace('_', "");
            is_joining = true;
        } else {
            tokens.push(next);
        }
    }
    tokens
}

/// `1.5D` is a typed number, and `'a' 'b'` is one string. The parser would take the second part of each for an alias.
fn with_spark_literals(split: Vec<TokenWithSpan>) -> Result<Vec<TokenWithSpan>, ParserError> {
    let is_string = |token: &Token| matches!(token, Token::SingleQuotedString(_) | Token::DoubleQuotedString(_));
    let mut tokens: Vec<TokenWithSpan> = Vec::new();
    for next in split {
        let span = next.span;
        let suffix = match (tokens.last().map(|last| &last.token), &next.token) {
            (Some(Token::Number(..)), Token::Word(word)) if word.quote_style.is_none() => word.value.to_uppercase(),
            _ => String::new(),
        };
        let kind = match suffix.as_str() {
            "D" => Some("DOUBLE"),
            "F" => Some("FLOAT"),
            "S" => Some("SMALLINT"),
            "Y" => Some("TINYINT"),
            "" => None,
            _ => return Err(ParserError::ParserError(format!("a number runs into `{}`{}", next.token, span.start))),
        };
        let earlier = tokens.iter().rev().find(|earlier| !matches!(earlier.token, Token::Whitespace(_)));
        if let Some(kind) = kind {
            tokens.extend([Token::DoubleColon, Token::make_keyword(kind)].map(|token| TokenWithSpan { token, span }));
        } else if is_string(&next.token) && earlier.is_some_and(|earlier| is_string(&earlier.token)) {
            tokens.extend([TokenWithSpan { token: Token::StringConcat, span }, next]);
        } else {
            tokens.push(next);
        }
    }
    Ok(tokens)
}
