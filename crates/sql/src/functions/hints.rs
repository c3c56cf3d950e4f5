//! What to say of a function that there is not.

use super::ENGINE;
use super::definitions::ALL;
use crate::Error;

/// The names that other engines have, and what does their job here.
const EQUIVALENTS: [(&str, &str); 21] = [
    ("iif iff", "if"),
    ("getdate sysdate", "now"),
    ("date_parse parse_date parse_timestamp str_to_date", "strptime"),
    ("format_date format_timestamp", "strftime"),
    ("eomonth", "last_day"),
    ("charindex", "instr"),
    ("json_extract_scalar json_query get_path", "json_extract_string"),
    ("safe_divide div0", "a / nullif(b, 0)"),
    ("zeroifnull", "coalesce(x, 0)"),
    ("to_varchar tostring", "CAST(x AS VARCHAR)"),
    ("to_number try_to_number", "TRY_CAST(x AS DOUBLE)"),
    ("regexp_contains", "regexp_like"),
    ("regexp_substr", "regexp_extract"),
    ("array_construct", "[a, b]"),
    ("logical_and", "bool_and"),
    ("logical_or", "bool_or"),
    ("countdistinct count_distinct uniqexact", "count(DISTINCT x)"),
    ("stdev", "stddev"),
    ("format", "printf"),
    ("monotonically_increasing_id", "row_number() OVER ()"),
    ("age", "datediff"),
];

/// `prefix` is that of the dialect's definitions. Only the default dialect has the engine's functions, and the equivalents.
pub fn unknown_function(name: &str, prefix: &str) -> Error {
    let is_default = prefix.is_empty();
    let equivalent = EQUIVALENTS.iter().find(|(names, _)| is_default && names.split(' ').any(|other| other == name));
    let known = ENGINE
        .scalar
        .iter()
        .chain(&ENGINE.of_many_rows)
        .chain(ALL.keys())
        .filter_map(|known| known.strip_prefix(prefix));
    let meant = known.filter(|known| !known.starts_with('_') && !known.contains('.') && is_slip_for(name, known)).min();
    let hint = match (equivalent, meant) {
        (Some((_, equivalent)), _) => format!("`{equivalent}` does its job"),
        (None, Some(meant)) => format!("did you mean `{meant}`?"),
        (None, None) => String::new(),
    };
    Error::refusal(format!("there is no function `{name}`"), &hint)
}

/// Names that differ by one letter, such as `log1p` and `log10`, are often two functions. A slip drops, doubles or swaps a letter inside
/// a longer name.
fn is_slip_for(written: &str, known: &str) -> bool {
    let sorted = |name: &str| {
        let mut letters = Vec::from_iter(name.chars());
        letters.sort_unstable();
        letters
    };
    let has_same_ends =
        written.chars().next() == known.chars().next() && written.chars().last() == known.chars().last();
    let is_swap = sorted(written) == sorted(known);
    written.replace('_', "") == known.replace('_', "")
        || (known.len() >= 5
            && strsim::damerau_levenshtein(written, known) == 1
            && (is_swap || (has_same_ends && written.len() != known.len())))
}
