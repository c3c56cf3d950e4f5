//! Axes and pieces. An *axis* is a name with values, and a *piece* is one value of each of a stage's axes.

use std::cmp::Ordering;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Digest, Value};

/// What Hive and Spark call the folder for a null.
const NULL_FOLDER: &str = "__HIVE_DEFAULT_PARTITION__";
/// A name has at most 255 bytes, and a value is only a part of one.
const LONGEST_IN_PATH: usize = 160;

/// One value of an axis.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AxisValue {
    Null,
    Bool(bool),
    Int(i64),
    /// As a param's text has it.
    Float(String),
    /// As in `2026-12-21`.
    Date(String),
    Text(String),
}

impl AxisValue {
    /// `None` for a list or a map.
    pub fn of_param(value: &Value) -> Option<Self> {
        Some(match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Bool(*flag),
            Value::Int(number) => Self::Int(*number),
            Value::Float(_) => Self::Float(value.to_string()),
            Value::Text(text) => Self::Text(text.clone()),
            Value::List(_) | Value::Map(_) => return None,
        })
    }

    /// From `2026-12-21` or `20261221`.
    pub fn date(text: &str) -> Option<Self> {
        let digits = match text.as_bytes() {
            [_, _, _, _, b'-', _, _, b'-', _, _] => text.replace('-', ""),
            _ => text.to_owned(),
        };
        let number: u32 = digits.parse().ok().filter(|_| digits.len() == 8 && !digits.starts_with('+'))?;
        let (year, month, day) = (number / 10_000, number / 100 % 100, number % 100);
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let days = [31, 28 + u32::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
        let is_real = (1..=*days.get(month.checked_sub(1)? as usize)?).contains(&day);
        is_real.then(|| Self::Date(format!("{year:04}-{month:02}-{day:02}")))
    }

    /// From the part of a folder's name after `=`, as Hive and Spark write it.
    pub fn of_folder(text: &str) -> Self {
        let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
        while let Some((first, after)) = rest.split_first() {
            let hex = after.get(..2).filter(|hex| *first == b'%' && hex.iter().all(u8::is_ascii_hexdigit));
            let escaped = hex.and_then(|hex| u8::from_str_radix(str::from_utf8(hex).ok()?, 16).ok());
            bytes.push(escaped.unwrap_or(*first));
            rest = if escaped.is_some() { &after[2..] } else { after };
        }
        let text = String::from_utf8_lossy(&bytes).into_owned();
        match (text.parse::<i64>(), Self::date(&text)) {
            _ if text == NULL_FOLDER => Self::Null,
            (Ok(number), _) if number.to_string() == text => Self::Int(number),
            (_, Some(date)) if date.to_string() == text => date,
            _ => Self::Text(text),
        }
    }

    /// As the code gets it.
    pub fn as_param(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(flag) => Value::Bool(*flag),
            Self::Int(number) => Value::Int(*number),
            Self::Float(text) => Value::Float(text.parse().unwrap_or(f64::NAN)),
            Self::Date(text) | Self::Text(text) => Value::Text(text.clone()),
        }
    }

    /// Values pair by their text, so that a date in a file's name meets the same date as text in a column.
    pub fn pairing_key(&self) -> String {
        if *self == Self::Null { "\0".to_owned() } else { self.to_string() }
    }

    /// A part of one name, which cannot lead out of its folder or hide there. Other values give other text.
    pub fn in_path(&self) -> String {
        let text = match self {
            Self::Null => return NULL_FOLDER.to_owned(),
            other => other.to_string(),
        };
        let mut safe = String::new();
        for (at, c) in text.char_indices() {
            let is_awkward_start = at == 0 && (c == '.' || text == NULL_FOLDER);
            if c.is_ascii_control() || "/\\%=:*?\"[]{}".contains(c) || is_awkward_start {
                safe += &format!("%{:02X}", u32::from(c));
            } else {
                safe.push(c);
            }
        }
        Self::shortened(safe)
    }

    fn shortened(name: String) -> String {
        match name.char_indices().find(|(at, _)| *at >= LONGEST_IN_PATH) {
            Some((end, _)) => format!("{}%~{:.16}", &name[..end], Digest::of(&name).to_string()),
            None => name,
        }
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "bool",
            Self::Int(_) => "int",
            Self::Float(_) => "float",
            Self::Date(_) => "date",
            Self::Text(_) => "text",
        }
    }

    fn number(&self) -> Option<f64> {
        match self.as_param() {
            Value::Int(number) => Some(number as f64),
            Value::Float(number) => Some(number),
            _ => None,
        }
    }

    /// Null comes first, then numbers by size, then all else by its text.
    pub fn order(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Text(a) | Self::Date(a), Self::Text(b) | Self::Date(b)) => a.cmp(b),
            (Self::Null, _) | (_, Self::Null) => (*self != Self::Null).cmp(&(*other != Self::Null)),
            _ => match (self.number(), other.number()) {
                (Some(a), Some(b)) => a.total_cmp(&b),
                (None, None) => self.to_string().cmp(&other.to_string()),
                (a, b) => a.is_none().cmp(&b.is_none()),
            },
        }
    }
}

impl fmt::Display for AxisValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(flag) => flag.fmt(f),
            Self::Int(number) => number.fmt(f),
            Self::Float(text) | Self::Date(text) | Self::Text(text) => f.write_str(text),
        }
    }
}

/// A value for each of some axes, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece(pub Vec<(String, AxisValue)>);

impl Piece {
    pub fn get(&self, axis: &str) -> Option<&AxisValue> {
        self.0.iter().find(|(name, _)| name == axis).map(|(_, value)| value)
    }

    /// Those of `axes` that it has, in their order.
    pub fn only(&self, axes: &[impl AsRef<str>]) -> Self {
        Self(
            axes.iter().filter_map(|axis| Some((axis.as_ref().to_owned(), self.get(axis.as_ref())?.clone()))).collect(),
        )
    }

    /// It is equal for two pieces that pair on `axes`.
    pub fn pairing_key(&self, axes: &[impl AsRef<str>]) -> Vec<String> {
        axes.iter().filter_map(|axis| self.get(axis.as_ref())).map(AxisValue::pairing_key).collect()
    }

    pub fn order(&self, other: &Self) -> Ordering {
        let mut orders = self.0.iter().zip(&other.0).map(|((_, a), (_, b))| a.order(b));
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// As in `daily@2026-12-21`. A stage with no axes has its own name.
    pub fn name_in(&self, stage: &str) -> String {
        if self.0.is_empty() { stage.to_owned() } else { format!("{stage}@{self}") }
    }

    /// One name in a folder, which other values do not have: `a`, or `country=JP,fold=0`.
    pub fn entry_name(&self) -> String {
        match &self.0[..] {
            [(_, only)] => Some(only.in_path()).filter(|text| !text.is_empty()).unwrap_or("%".to_owned()),
            several => {
                let name = Vec::from_iter(several.iter().map(|(axis, value)| format!("{axis}={}", value.in_path())));
                AxisValue::shortened(name.join(","))
            }
        }
    }

    /// As in `country=JP/fold=0`, which Spark and DuckDB read as columns.
    pub fn as_folders(&self) -> std::path::PathBuf {
        self.0.iter().map(|(axis, value)| format!("{axis}={}", value.in_path())).collect()
    }

    pub fn to_json(&self) -> serde_json::Value {
        self.0.iter().map(|(axis, value)| (axis.clone(), serde_json::json!(value.as_param()))).collect()
    }
}

/// `2026-12-21`, or `country=JP,fold=0`. Text that would pass for a null is in quotes.
impl fmt::Display for Piece {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, (axis, value)) in self.0.iter().enumerate() {
            if self.0.len() > 1 {
                write!(f, "{}{axis}=", if position == 0 { "" } else { "," })?;
            }
            match value {
                AxisValue::Text(text) if text == "null" => f.write_str("\"null\"")?,
                _ => value.fmt(f)?,
            }
        }
        Ok(())
    }
}

/// The stage that a name in the history is of: `daily` for `daily@2026-12-21`.
pub fn stage_of(name: &str) -> &str {
    name.split('@').next().unwrap_or(name)
}

/// What follows the `@` on a command line: a piece's name, values for some axes, or ranges of them.
#[derive(Clone, Debug, PartialEq)]
pub struct PieceFilter(pub String);

impl PieceFilter {
    /// The positions of the pieces that it takes, and whether it names one piece in full.
    pub fn select<'a>(&self, pieces: impl Iterator<Item = &'a Piece> + Clone) -> (Vec<usize>, bool) {
        if let Some(position) = pieces.clone().position(|piece| piece.to_string() == self.0) {
            return (vec![position], true);
        }
        let Some(first) = pieces.clone().next() else { return (Vec::new(), false) };
        let Some(conditions) = self.conditions(first) else { return (Vec::new(), false) };
        let holds = |piece: &Piece| {
            conditions.iter().all(|(axis, wanted)| piece.get(axis).is_some_and(|value| fits(value, wanted)))
        };
        let found = Vec::from_iter(pieces.enumerate().filter(|(_, piece)| holds(piece)).map(|(position, _)| position));
        let is_full = conditions.len() == first.0.len() && found.len() == 1 && !self.0.contains("..");
        (found, is_full)
    }

    /// A comma ends a value only before the name of an axis and `=`.
    fn conditions<'a>(&self, like: &'a Piece) -> Option<Vec<(&'a str, String)>> {
        let mut conditions: Vec<(&str, String)> = Vec::new();
        for part in self.0.split(',') {
            let named = part
                .split_once('=')
                .and_then(|(axis, value)| Some((&like.0.iter().find(|(name, _)| name == axis)?.0, value)));
            match (named, conditions.last_mut(), &like.0[..]) {
                (Some((axis, value)), ..) => conditions.push((axis, value.to_owned())),
                (None, Some((_, value)), _) => *value += &format!(",{part}"),
                (None, None, [(only, _)]) => conditions.push((only, part.to_owned())),
                (None, None, _) => return None,
            }
        }
        Some(conditions)
    }
}

/// A range holds both its ends, and either may be left out.
fn fits(value: &AxisValue, wanted: &str) -> bool {
    let like_it = |text: &str| match value {
        AxisValue::Int(_) | AxisValue::Float(_) if text.parse::<f64>().is_ok() => AxisValue::Float(text.to_owned()),
        AxisValue::Date(_) => AxisValue::date(text).unwrap_or_else(|| AxisValue::Text(text.to_owned())),
        _ => AxisValue::Text(text.to_owned()),
    };
    let is_in_range = wanted.split_once("..").is_some_and(|(from, to)| {
        *value != AxisValue::Null
            && (from.is_empty() || value.order(&like_it(from)).is_ge())
            && (to.is_empty() || value.order(&like_it(to)).is_le())
    });
    is_in_range || value.to_string() == wanted || value.order(&like_it(wanted)).is_eq()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_filter_takes_a_name_some_axes_or_a_range() {
        let piece = |country: &str, fold| {
            Piece(vec![("country".into(), AxisValue::Text(country.into())), ("fold".into(), AxisValue::Int(fold))])
        };
        let pieces = [piece("JP", 2), piece("JP", 10), piece("a,b", 2)];
        let select = |text: &str| PieceFilter(text.into()).select(pieces.iter());
        assert_eq!(select("fold=10,country=JP"), (vec![1], true));
        assert_eq!(select("country=a,b"), (vec![2], false));
        assert_eq!(select("fold=3.."), (vec![1], false));
        assert_eq!(select("JP"), (vec![], false));
    }

    #[test]
    fn only_a_real_day_is_a_date() {
        let dates =
            ["2024-02-29", "20241231", "2023-02-29", "2024-00-01", "2024-1-011", "+2410101"].map(AxisValue::date);
        assert_eq!(dates.map(|date| date.is_some()), [true, true, false, false, false, false]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_value_is_one_plain_name_that_reads_back(text in r"[./%=2Fa \n\x00日]{1,9}|\.{170,175}") {
            let name = AxisValue::Text(text.clone()).in_path();
            prop_assert!(!name.contains(['/', '\0']) && !name.starts_with('.') && name.len() < 200);
            prop_assert!(text.len() > 100 || AxisValue::of_folder(&name).to_string() == text);
        }
    }
}
