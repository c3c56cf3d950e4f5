//! Numbers as people write them.

use std::borrow::Cow;

const EXACT_DIGITS: usize = 15;
const NEUTRAL_SEPARATORS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// What stands before a fraction. The other one may separate thousands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mark {
    #[default]
    Point,
    Comma,
}

impl Mark {
    pub const BOTH: [Self; 2] = [Self::Point, Self::Comma];

    pub fn of(text: char) -> Self {
        if text == ',' { Self::Comma } else { Self::Point }
    }
}

/// The cell as Rust writes numbers. `None` if its separators do not fit `mark`.
pub fn plain(cell: &str, mark: Mark) -> Option<Cow<'_, str>> {
    let (own, other) = if mark == Mark::Point { ('.', ',') } else { (',', '.') };
    if cell.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-".contains(&byte) || (byte == b'.' && own == '.')) {
        return Some(cell.into());
    }
    let (sign, unsigned) = match cell.strip_prefix(['-', '−']) {
        Some(rest) => ("-", rest),
        None => cell.strip_prefix('+').map_or(("", cell), |rest| ("+", rest)),
    };
    let (whole, fraction) = unsigned.split_once(own).map_or((unsigned, None), |(whole, rest)| (whole, Some(rest)));
    let mut digits = sign.to_owned();
    match whole.chars().find(|c| *c == other || NEUTRAL_SEPARATORS.contains(c)) {
        None if whole.is_empty() && own == ',' => return None,
        None => digits += whole,
        Some(separator) => {
            let groups: Vec<&str> = whole.split(separator).collect();
            let [first, middle @ .., last] = &groups[..] else { return None };
            // India has 12,34,567.
            let middle_length =
                if separator == ',' && middle.first().is_some_and(|one| one.len() == 2) { 2 } else { 3 };
            let fits = (1..=middle_length).contains(&first.len())
                && !first.starts_with('0')
                && middle.iter().all(|group| group.len() == middle_length)
                && last.len() == 3
                && groups.iter().all(|group| group.bytes().all(|byte| byte.is_ascii_digit()));
            fits.then(|| digits.extend(groups))?;
        }
    }
    if let Some(fraction) = fraction {
        (!fraction.is_empty() && !fraction.contains([',', '.'])).then(|| digits.extend([".", fraction]))?;
    }
    Some(digits.into())
}

pub fn is_plain_integer(cell: &str) -> bool {
    !looks_like_a_code(cell) && cell.parse::<i64>().is_ok()
}

/// For a text that parses as a float: whether nothing is lost by that.
pub fn is_plain_float(cell: &str, value: f64) -> bool {
    let is_long_integer = cell.len() > EXACT_DIGITS && cell.bytes().skip(1).all(|byte| byte.is_ascii_digit());
    (value.is_finite() || !cell.ends_with(|c: char| c.is_ascii_digit())) && !looks_like_a_code(cell) && !is_long_integer
}

fn looks_like_a_code(cell: &str) -> bool {
    matches!(cell.strip_prefix('-').unwrap_or(cell).as_bytes(), [b'0', b'0'..=b'9', ..])
        || (cell.starts_with('+') && !cell.contains('.'))
}

/// `600 123 456` and `192.168.100.200` have the groups of a number, and are more likely none.
pub fn is_all_triples(cell: &str) -> bool {
    let is_triple = |group: &str| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit());
    (cell.contains(' ') && cell.split(' ').all(is_triple))
        || (cell.matches('.').count() == 3 && cell.split('.').all(|group| group.parse::<u8>().is_ok()))
}
