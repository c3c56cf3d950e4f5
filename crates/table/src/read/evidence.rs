//! What type a column of text has.
//!
//! A column gets a type only if every cell has it and nothing is lost by it: `00123`, `+49301`
//! and a 20-digit id stay text. Where its cells can be read in two ways, the other columns decide,
//! and if they cannot, the user is told.

use ckb_model::{ColumnType, ReadOptions};

use super::cells::{Nulls, Reading, boolean};
use super::dates::{self, Order};
use super::numbers::{self, Mark};

const ORDERS: [Order; 2] = [Order::DayFirst, Order::MonthFirst];

/// The number of a file, and a place in it.
pub type Position = (usize, u64);

/// The first cell that can be read in two ways.
#[derive(Clone)]
pub struct Example {
    pub at: Position,
    pub cell: String,
}

#[derive(Clone, Copy, Default)]
struct Against {
    any: bool,
    integer: bool,
    float: bool,
}

/// Each field but the examples says that some cell was so.
#[derive(Clone, Default)]
pub struct Evidence {
    has_values: bool,
    not_bool: bool,
    /// By mark.
    not_number: [Against; 2],
    not_triples: bool,
    with_point: Option<Example>,
    with_comma: Option<Example>,
    /// By order.
    not_date: [bool; 2],
    has_time: bool,
    has_zone: bool,
    lacks_zone: bool,
    two_dates: Option<Example>,
}

pub struct Doubt {
    pub example: Example,
    /// Goes on from "`cell` in column `name`".
    pub text: String,
}

impl Doubt {
    pub fn about(&self, column: &str) -> String {
        format!("`{}` in column `{column}` {}", self.example.cell, self.text)
    }
}

/// What a table as a whole says of how it is written.
#[derive(Clone, Copy)]
pub struct Conventions<'a> {
    pub options: &'a ReadOptions,
    delimiter: u8,
    mark: Option<Mark>,
    order: Option<Order<'a>>,
}

impl<'a> Conventions<'a> {
    pub fn stated(options: &'a ReadOptions, delimiter: u8) -> Self {
        let order = options.date_format.as_deref().map(Order::Stated);
        Self { options, delimiter, mark: options.decimal.map(Mark::of), order }
    }

    pub fn with(self, columns: &[Evidence]) -> Self {
        // Among commas, `1,2` is as likely a list, and must not turn another column's `1.250` into 1250.
        let marks = columns.iter().filter_map(Evidence::only_mark);
        let mark = unanimous(marks).filter(|mark| *mark == Mark::Point || self.delimiter != b',');
        let order = unanimous(columns.iter().filter_map(Evidence::only_order));
        Self { mark: self.mark.or(mark), order: self.order.or(order), ..self }
    }

    pub fn nulls(&self) -> Nulls<'a> {
        Nulls(self.options.nulls.as_deref())
    }
}

fn unanimous<T: PartialEq>(mut votes: impl Iterator<Item = T>) -> Option<T> {
    votes.next().filter(|first| votes.all(|vote| vote == *first))
}

impl Evidence {
    pub fn add(&mut self, cell: &str, at: Position, stated: &Conventions) {
        let may_be_number = self.not_number.iter().any(|against| !against.any);
        let may_be_date = self.not_date != [true; 2];
        if self.not_bool && !may_be_number && !may_be_date {
            return;
        }
        let cell = cell.trim();
        if stated.nulls().in_values(cell) {
            return;
        }
        // "Nan" and "Inf" are names as well, so they alone make no column of numbers.
        self.has_values |= !cell.starts_with(['n', 'N', 'i', 'I']) || cell.contains(|c: char| c.is_ascii_digit());
        self.not_bool = self.not_bool || boolean(cell).is_none();
        let example = || Example { at, cell: cell.to_owned() };
        if may_be_number {
            self.add_number(cell, example);
        }
        if may_be_date {
            let read = |index: usize| {
                (!self.not_date[index]).then(|| dates::moment(cell, stated.order.unwrap_or(ORDERS[index])))?
            };
            let first = read(0);
            let starts_with_year = cell.as_bytes().get(..4).is_some_and(|year| year.iter().all(u8::is_ascii_digit));
            let second = if starts_with_year && !self.not_date[0] { first } else { read(1) };
            self.not_date = [first.is_none(), self.not_date[1] || second.is_none()];
            if first.is_some() && second.is_some() && first != second {
                self.two_dates.get_or_insert_with(example);
            }
            if let Some(moment) = first.or(second) {
                self.has_time |= moment.has_time;
                self.has_zone |= moment.has_zone;
                self.lacks_zone |= !moment.has_zone;
            }
        }
    }

    fn add_number(&mut self, cell: &str, example: impl Fn() -> Example) {
        if cell.len() < 16 && numbers::is_plain_integer(cell) {
            return self.not_triples = true;
        }
        for (mark, against) in Mark::BOTH.into_iter().zip(&mut self.not_number).filter(|(_, against)| !against.any) {
            match numbers::plain(cell, mark).and_then(|text| Some((text.parse().ok()?, text))) {
                Some((value, text)) => {
                    against.integer = against.integer || !numbers::is_plain_integer(&text);
                    against.float |= !numbers::is_plain_float(&text, value);
                }
                None => *against = Against { any: true, integer: true, float: true },
            }
        }
        self.not_triples = self.not_triples || !numbers::is_all_triples(cell);
        for (mark, first) in [('.', &mut self.with_point), (',', &mut self.with_comma)] {
            if first.is_none() && cell.contains(mark) {
                *first = Some(example());
            }
        }
    }

    pub fn has_values(&self) -> bool {
        self.has_values
    }

    fn only_mark(&self) -> Option<Mark> {
        let [point, comma] = self.not_number;
        match (point.any, comma.any) {
            (false, true) if !point.float => Some(Mark::Point),
            (true, false) if !comma.float && self.with_comma.is_some() => Some(Mark::Comma),
            _ => None,
        }
    }

    fn only_order(&self) -> Option<Order<'static>> {
        (self.not_date[0] != self.not_date[1]).then(|| ORDERS[usize::from(self.not_date[0])])
    }

    /// `None` if it cannot be told.
    fn mark(&self, table: &Conventions) -> (Option<Mark>, Option<Doubt>) {
        let doubt = |example: &Example, reading: &str| {
            let text = format!("{reading}; set the source's `decimal` to \".\" or \",\", or its type in `columns`");
            Some(Doubt { example: example.clone(), text })
        };
        if let Some(stated) = table.options.decimal {
            return (Some(Mark::of(stated)), None);
        }
        match (self.not_number.map(|against| against.any), &self.with_point, &self.with_comma, table.mark) {
            ([true, false], _, Some(comma), _) if table.delimiter == b',' && self.with_point.is_none() => {
                (Some(Mark::Comma), doubt(comma, "was read with a decimal comma"))
            }
            ([true, false], Some(point), None, None | Some(Mark::Point)) if table.delimiter != b';' => {
                (None, doubt(point, "may be a number with points between its thousands, and was left as text"))
            }
            ([true, false], ..) => (Some(Mark::Comma), None),
            ([false, false], Some(point), _, Some(Mark::Comma)) => {
                (Some(Mark::Comma), doubt(point, "was read with a point between its thousands"))
            }
            ([false, false], _, _, Some(mark)) => (Some(mark), None),
            ([false, false], None, Some(comma), None) if table.delimiter == b',' => {
                (Some(Mark::Point), doubt(comma, "was read with a comma between its thousands"))
            }
            ([false, false], _, Some(comma), None) => {
                (None, doubt(comma, "has a decimal comma or one between its thousands, and was left as text"))
            }
            ([false, false], Some(point), None, None) if table.delimiter == b';' => {
                (Some(Mark::Point), doubt(point, "was read with a decimal point, which may separate thousands"))
            }
            _ => (Some(Mark::Point), None),
        }
    }

    fn order<'a>(&self, table: &Conventions<'a>) -> (Option<Order<'a>>, Option<Doubt>) {
        match (table.order, self.only_order(), &self.two_dates) {
            (Some(stated @ Order::Stated(_)), ..) => (Some(stated), None),
            (_, Some(order), _) => (Some(order), None),
            // No country writes its months first with points.
            (Some(order), None, Some(example))
                if order == Order::DayFirst || !example.cell.bytes().take(3).any(|byte| byte == b'.') =>
            {
                (Some(order), None)
            }
            (_, None, Some(example)) => {
                let text = "may have its day or its month first, and was left as text; set the source's `date_format` to \"%d/%m/%Y\" or the like".to_owned();
                (None, Some(Doubt { example: example.clone(), text }))
            }
            (_, None, None) => (Some(Order::DayFirst), None),
        }
    }

    /// `Err` for a column whose stated type cannot be read without a guess.
    pub fn verdict<'a>(
        &self,
        stated: Option<ColumnType>,
        table: &Conventions<'a>,
    ) -> Result<(Reading<'a>, Option<Doubt>), Doubt> {
        use ColumnType::{Bool, Date, Float, Int, Text, Timestamp, TimestampTz};
        let ((mark, number_doubt), (order, date_doubt)) = (self.mark(table), self.order(table));
        let against = self.not_number[mark.map_or(usize::from(self.not_number[0].any), |mark| mark as usize)];
        let is_date = self.not_date != [true; 2] && !(self.has_zone && self.lacks_zone);
        let kind = stated.unwrap_or(match () {
            () if !self.has_values => Text,
            () if !self.not_bool => Bool,
            () if is_date && self.has_zone => TimestampTz,
            () if is_date && self.has_time => Timestamp,
            () if is_date => Date,
            () if self.not_triples && !against.integer => Int,
            () if self.not_triples && !against.float => Float,
            () => Text,
        });
        let (is_settled, doubt) = match kind {
            Int | Float => (mark.is_some(), number_doubt),
            Date | Timestamp | TimestampTz => (order.is_some(), date_doubt),
            Bool | Text => (true, None),
        };
        let reading = |kind| Reading { kind, mark: mark.unwrap_or_default(), order: order.unwrap_or_default() };
        match doubt {
            Some(doubt) if !is_settled && stated.is_some() => {
                Err(Doubt { text: doubt.text.replace(", and was left as text", ""), ..doubt })
            }
            doubt => Ok((reading(if is_settled { kind } else { Text }), doubt)),
        }
    }
}

/// Whether the cell alone reads as something other than text.
pub fn is_value(cell: &str) -> bool {
    let cell = cell.trim();
    let is_number = |mark| numbers::plain(cell, mark).is_some_and(|text| text.parse::<f64>().is_ok());
    (cell.contains(|c: char| c.is_ascii_digit()) && Mark::BOTH.into_iter().any(is_number))
        || ORDERS.iter().any(|order| dates::moment(cell, *order).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_gets_a_type_only_when_nothing_is_lost() {
        for (cells, expected) in [
            (&["1", "-2", "NA", ""][..], "int"),
            (&["1", "2.5", "1e3", "NaN"], "float"),
            (&["1", "00123"], "string"),
            (&["+4930123"], "string"),
            (&["1", "12345678901234567890"], "string"),
            (&["1.5", "9007199254740993"], "string"),
            (&["1e999"], "string"),
            (&["NA", "DE"], "string"),
            (&["Nan"], "string"),
            (&["東京都千代田区丸の内"], "string"),
            (&["TRUE", "false"], "bool"),
            (&["1,234,567", "12,34,567", "12"], "int"),
            (&["1 234,5", "−3"], "float"),
            (&["1,5", "1.5"], "string"),
            (&["1,2,3"], "string"),
            (&["600 123 456"], "string"),
            (&["192.168.100.200", "10.100.200.123"], "string"),
            (&["1.2.3"], "string"),
            (&["2024-01-31", "2024/2/1", "2024年2月1日", "Nov 3, 2024"], "date"),
            (&["2024-02-30"], "string"),
            (&["01/02/2024"], "string"),
            (&["01/01/2024"], "date"),
            (&["13/01/2024", "01/13/2024"], "string"),
            (&["1/31/24"], "string"),
            (&["2024-01-31", "2024-01-31 09:30", "2024-01-31T09:30:01.5", "1/31/2024 9:30 PM"], "timestamp"),
            (&["2013-01-01T10:00:00Z", "2013-01-01 10:00:00+09:00"], "timestamptz"),
            (&["2013-01-01T10:00:00Z", "2013-01-01 10:00:00"], "string"),
            (&["2013-01-01 10:00:00.123456789"], "string"),
            (&["2013-01-01 10:00 sharp"], "string"),
        ] {
            let (options, mut evidence) = (ReadOptions::default(), Evidence::default());
            let stated = Conventions::stated(&options, b';');
            cells.iter().for_each(|cell| evidence.add(cell, (0, 0), &stated));
            assert_eq!(evidence.verdict(None, &stated).ok().unwrap().0.kind.as_str(), expected, "{cells:?}");
        }
    }
}
