//! The points of a sweep, from grids and from JSON Lines.

use std::path::Path;

use ckb_model::Value;

use crate::params::{Point, split_assignment};
use crate::{Error, Pipeline, Result};

/// A sweep must have fewer points than this. It is far more likely a slip than a plan.
const TOO_MANY_POINTS: usize = 1_000_000;

impl Pipeline {
    /// Each line of `points` with each combination of `grids`, the last grid varying fastest.
    pub fn sweep_points(&self, grids: &[String], points: Option<(&Path, &str)>) -> Result<Vec<Point>> {
        let mut axes: Vec<(&str, Vec<Value>)> = Vec::new();
        for grid in grids {
            let (name, texts) = split_assignment(grid)?;
            if axes.iter().any(|(other, _)| *other == name) {
                return Err(Error::new(format!("`{name}` has two grids"))
                    .hint(format!("list all its values in one: --grid {name}=A,B,C")));
            }
            let values = split_values(texts).into_iter().map(|text| self.read_param(name, text));
            axes.push((name, values.collect::<Result<_>>()?));
        }
        let lines = points.map_or(1, |(_, text)| text.lines().filter(|line| !line.trim().is_empty()).count());
        let count = axes.iter().fold(lines, |count, (_, values)| count.saturating_mul(values.len()));
        if count >= TOO_MANY_POINTS {
            return Err(Error::new(format!(
                "this sweep has {count} points, and must have fewer than {TOO_MANY_POINTS}"
            ))
            .hint("use coarser grids, or sample points at random and pass them with --points"));
        }
        let mut combined =
            points.map_or_else(|| Ok(vec![Point::new()]), |(file, text)| self.read_points(file, text))?;
        for (name, values) in axes {
            if combined.iter().flatten().any(|(other, _)| other == name) {
                return Err(Error::new(format!("`{name}` is set both by --points and by --grid")));
            }
            let extended = |point: Point| {
                values.iter().map(move |value| [&point[..], &[(name.to_owned(), value.clone())]].concat())
            };
            combined = combined.into_iter().flat_map(extended).collect();
        }
        Ok(combined)
    }

    fn read_points(&self, file: &Path, text: &str) -> Result<Vec<Point>> {
        let lines = text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty());
        let points =
            lines.map(|(index, line)| self.point_from_json(line).map_err(|error| error.at(file, Some(index + 1))));
        let points: Vec<Point> = points.collect::<Result<_>>()?;
        if points.is_empty() {
            return Err(Error::new("there are no points")
                .hint(r#"write one on each line, such as {"alpha": 0.5}"#)
                .at(file, None));
        }
        Ok(points)
    }
}

/// Splits on the commas that are outside brackets and quotes. Quotes around a value are dropped.
fn split_values(text: &str) -> Vec<&str> {
    let (mut values, mut start, mut depth, mut quote) = (Vec::new(), 0, 0_usize, None);
    for (at, c) in text.char_indices() {
        // A quote inside a word, as in O'Hare, opens nothing.
        let starts_word = text[start..at].trim_end().chars().last().is_none_or(|before| "[{,:".contains(before));
        match c {
            _ if quote.is_some() => quote = quote.filter(|quote| *quote != c),
            '"' | '\'' if starts_word => quote = Some(c),
            '[' | '{' => depth += 1,
            ']' | '}' => depth = depth.saturating_sub(1),
            ',' if depth == 0 => values.push(&text[std::mem::replace(&mut start, at + 1)..at]),
            _ => {}
        }
    }
    values.push(&text[start..]);
    let unquoted = values.into_iter().map(str::trim).map(|value| {
        ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(value)
    });
    unquoted.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grid_splits_on_top_level_commas() {
        assert_eq!(split_values("0.1, 1,10"), ["0.1", "1", "10"]);
        assert_eq!(split_values("[1,2],{a: [3,4], b: 5}"), ["[1,2]", "{a: [3,4], b: 5}"]);
        assert_eq!(split_values("\"a,b\",O'Hare,['x]',y]"), ["a,b", "O'Hare", "['x]',y]"]);
    }
}
