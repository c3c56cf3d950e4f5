//! Spark's string literals: either quote, and escapes with a backslash.

use std::ops::ControlFlow;

use sqlparser::ast::{Ident, Statement, Value, ValueWithSpan, VisitorMut};

use super::walk::walk_mut;

pub fn unescape(statement: &mut Statement) {
    let _ = walk_mut(statement, &mut Unescaper);
}

struct Unescaper;

impl VisitorMut for Unescaper {
    type Break = ();

    fn pre_visit_value(&mut self, literal: &mut ValueWithSpan) -> ControlFlow<()> {
        literal.value = Value::SingleQuotedString(match &literal.value {
            Value::SingleQuotedString(text) => unescaped(text, '\''),
            Value::DoubleQuotedString(text) => unescaped(text, '"'),
            Value::SingleQuotedRawStringLiteral(text) | Value::DoubleQuotedRawStringLiteral(text) => text.clone(),
            _ => return ControlFlow::Continue(()),
        });
        ControlFlow::Continue(())
    }

    fn pre_visit_ident(&mut self, name: &mut Ident) -> ControlFlow<()> {
        name.value = name.value.replace("``", "`");
        ControlFlow::Continue(())
    }
}

fn unescaped(written: &str, quote: char) -> String {
    // Java's escapes give halves of surrogate pairs, so the text is put together in UTF-16.
    let (mut units, mut rest) = (Vec::new(), written.chars());
    while let Some(mut next) = rest.next() {
        if next == quote {
            rest.next();
        } else if next == '\\' {
            let number = |start: usize, end: usize, radix| {
                let digits =
                    rest.as_str().get(start..end).filter(|digits| digits.chars().all(|c| c.is_digit(radix)))?;
                Some((u32::from_str_radix(digits, radix).ok()?, end))
            };
            let coded = match rest.as_str().chars().next() {
                Some('u') => number(1, 5, 16),
                Some('U') => number(1, 9, 16),
                Some('0' | '1') => number(0, 3, 8),
                _ => None,
            };
            if let Some((code, length)) = coded {
                rest.nth(length - 1);
                if let Ok(unit) = u16::try_from(code) {
                    units.push(unit);
                    continue;
                }
                next = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
            } else {
                next = match rest.next().unwrap_or('\\') {
                    '0' => '\0',
                    'b' => '\u{8}',
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    'Z' => '\u{1a}',
                    // These keep their backslash, for LIKE.
                    wildcard @ ('%' | '_') => {
                        units.push(u16::from(b'\\'));
                        wildcard
                    }
                    other => other,
                };
            }
        }
        units.extend_from_slice(next.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16_lossy(&units)
}
