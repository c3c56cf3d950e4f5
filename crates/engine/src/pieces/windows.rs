//! Which values of an input lie in the window of each piece.

use std::collections::HashMap;

use chrono::{Days, NaiveDate};
use ckb_model::{AxisValue, Piece};
use ckb_plan::{Error, Window};

use super::join::Supply;

/// A warning names no more of a window's gaps than this.
const MOST_GAPS: usize = 100;

pub(super) struct Windows {
    /// The axis along which they lie: one of dates if there is such, and else the last.
    pub axis: String,
    window: Window,
    others: Vec<String>,
    /// For each combination of the other axes: the values in order, each with the positions of its pieces.
    series: HashMap<Vec<String>, Vec<(AxisValue, Vec<usize>)>>,
}

fn date_of(value: &AxisValue) -> Option<NaiveDate> {
    AxisValue::date(&value.to_string())?.to_string().parse().ok()
}

impl Windows {
    pub fn new(supply: &Supply, window: Window) -> Result<Self, Error> {
        let no_date = |axis: &str| {
            supply.pieces.iter().filter_map(|piece| piece.get(axis)).find(|value| date_of(value).is_none())
        };
        let axis = supply.shared.iter().find(|axis| no_date(axis).is_none()).or(supply.shared.last());
        let axis = axis.cloned().unwrap_or_default();
        if let (Window::Days(_), Some(value)) = (window, no_date(&axis)) {
            return Err(Error::new(format!(
                "the window over `{}` is in days, and its {axis} `{value}` is no date",
                supply.name
            ))
            .hint("give a count of values instead, such as `7`"));
        }
        let others = Vec::from_iter(supply.shared.iter().filter(|other| **other != axis).cloned());
        let mut values =
            Vec::from_iter(supply.pieces.iter().enumerate().filter_map(|(at, piece)| Some((piece.get(&axis)?, at))));
        values.sort_by(|a, b| a.0.order(b.0));
        let mut series: HashMap<_, Vec<(AxisValue, Vec<usize>)>> = HashMap::new();
        for (value, position) in values {
            let own = series.entry(supply.pieces[position].pairing_key(&others)).or_default();
            match own.last_mut() {
                Some((last, positions)) if last == value => positions.push(position),
                _ => own.push((value.clone(), vec![position])),
            }
        }
        Ok(Self { axis, window, others, series })
    }

    /// The positions of what is in a piece's window, and the dates that this lacks after the first one that exists.
    pub fn around(&self, piece: &Piece) -> (Vec<usize>, Vec<String>) {
        let (Some(series), Some(own)) = (self.series.get(&piece.pairing_key(&self.others)), piece.get(&self.axis))
        else {
            return Default::default();
        };
        let (inside, gaps) = match (self.window, date_of(own)) {
            (Window::Count(count), _) => {
                let end = series.partition_point(|(value, _)| value.order(own).is_le());
                (&series[end.saturating_sub(count)..end], Vec::new())
            }
            (Window::Days(days), Some(last)) => {
                let first = last.checked_sub_days(Days::new(days as u64 - 1)).unwrap_or(NaiveDate::MIN);
                let start = series.partition_point(|(value, _)| date_of(value) < Some(first));
                let inside = &series[start..series.partition_point(|(value, _)| date_of(value) <= Some(last))];
                let present = Vec::from_iter(inside.iter().filter_map(|(value, _)| date_of(value)));
                let expected = date_of(&series[0].0).map_or(first, |oldest| oldest.max(first)).iter_days();
                let lacking = expected.take_while(|day| *day <= last).filter(|day| present.binary_search(day).is_err());
                (inside, lacking.take(MOST_GAPS).map(|day| day.to_string()).collect())
            }
            (Window::Days(_), None) => Default::default(),
        };
        (inside.iter().flat_map(|(_, positions)| positions).copied().collect(), gaps)
    }
}
