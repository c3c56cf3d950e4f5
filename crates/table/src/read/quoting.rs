//! Whether a file writes a quote inside quotes as `\"`, as Spark does, and not as `""`.

use std::io::BufRead;

use crate::Result;

/// Follows one of the two rules, and notes whether a closing quote is ever followed by more of its cell.
#[derive(Default)]
struct Trial {
    takes_backslash: bool,
    state: State,
    has_failed: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    CellStart,
    Plain,
    Quoted,
    Escaped,
    Closed,
}

impl Trial {
    fn take(&mut self, byte: u8, delimiter: u8) {
        let ends_cell = [delimiter, b'\n', b'\r'].contains(&byte);
        self.has_failed |= self.state == State::Closed && !ends_cell && byte != b'"';
        self.state = match (self.state, byte) {
            (State::CellStart | State::Closed, b'"') | (State::Escaped, _) => State::Quoted,
            (State::Quoted, b'\\') if self.takes_backslash => State::Escaped,
            (State::Quoted, b'"') => State::Closed,
            (State::Quoted, _) => State::Quoted,
            _ if ends_cell => State::CellStart,
            _ => State::Plain,
        };
    }

    fn has_passed(&self) -> bool {
        !self.has_failed && !matches!(self.state, State::Quoted | State::Escaped)
    }
}

/// True only if the whole file breaks the usual rule and keeps the other.
pub fn uses_backslash<R: BufRead>(open: impl Fn() -> Result<R>, delimiter: u8) -> Result<bool> {
    let (mut text, mut has_backslash) = (open()?, false);
    while !has_backslash && let chunk @ [_, ..] = text.fill_buf()? {
        has_backslash = chunk.contains(&b'\\');
        let length = chunk.len();
        text.consume(length);
    }
    let (mut text, mut trials) =
        (open()?, [false, true].map(|takes_backslash| Trial { takes_backslash, ..Trial::default() }));
    while has_backslash
        && !trials[1].has_failed
        && let chunk @ [_, ..] = text.fill_buf()?
    {
        trials.iter_mut().for_each(|trial| chunk.iter().for_each(|byte| trial.take(*byte, delimiter)));
        let length = chunk.len();
        text.consume(length);
    }
    Ok(!trials[0].has_passed() && trials[1].has_passed())
}
