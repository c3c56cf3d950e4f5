//! Numbers and users' text, made fit for a terminal.

use std::borrow::Cow;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

/// Control codes in data or in a file's name must not reach the terminal as such.
pub fn printable(text: &str) -> Cow<'_, str> {
    // The marks that reverse the direction of writing can make one row look like another.
    let is_control = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_control) {
        return text.into();
    }
    let escape = |c: char| if is_control(c) { c.escape_debug().to_string() } else { c.to_string() };
    text.chars().map(escape).collect::<String>().into()
}

pub fn duration(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    match whole {
        0..10 => format!("{seconds:.2}s"),
        10..60 => format!("{seconds:.1}s"),
        60..3600 => format!("{}m{:02}s", whole / 60, whole % 60),
        _ => format!("{}h{:02}m", whole / 3600, whole % 3600 / 60),
    }
}

pub fn size(bytes: u64) -> String {
    indicatif::DecimalBytes(bytes).to_string()
}

pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(0);
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}

/// The first few of `items`, and how many more there are.
pub fn some_of(items: &[String], most: usize) -> String {
    let more = if items.len() > most { format!(", and {} more", items.len() - most) } else { String::new() };
    printable(&items[..items.len().min(most)].join(", ")).into_owned() + &more
}

static HAS_PRINTED_JSON: AtomicBool = AtomicBool::new(false);

pub fn has_printed_json() -> bool {
    HAS_PRINTED_JSON.load(Ordering::Relaxed)
}

pub fn print_json(document: &serde_json::Value) -> io::Result<()> {
    HAS_PRINTED_JSON.store(true, Ordering::Relaxed);
    io::stdout().write_all(format!("{document:#}\n").as_bytes())
}

/// As its bytes, for a script to use.
pub fn print_path(path: &std::path::Path) -> io::Result<()> {
    io::stdout().write_all(&[path.as_os_str().as_encoded_bytes(), b"\n"].concat())
}

pub fn local_time(unix_milliseconds: i64) -> chrono::DateTime<chrono::Local> {
    chrono::DateTime::from_timestamp_millis(unix_milliseconds).unwrap_or_default().with_timezone(&chrono::Local)
}
