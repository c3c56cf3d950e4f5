//! The one namespace of params, sources and stages.

pub const RESERVED_NAMES: [&str; 2] = ["out", "spark"];

/// A name must serve as a shell variable, a Python argument and a SQL table.
pub fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// The candidate that `text` is most likely a slip for, if any is close.
pub fn nearest<'a>(text: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let text = text.to_lowercase();
    let tolerance = text.chars().count().div_ceil(3);
    candidates
        .into_iter()
        .filter_map(|candidate| {
            let lower = candidate.to_lowercase();
            let distance = strsim::osa_distance(&text, &lower);
            let is_part = text.len().min(lower.len()) >= 3 && (lower.contains(&text) || text.contains(&lower));
            (distance <= tolerance || is_part).then_some((distance, candidate))
        })
        .min()
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_ascii_identifiers() {
        assert!(is_name("_a1"));
        for bad in ["", "1a", "a-b", "a b", "売上"] {
            assert!(!is_name(bad), "{bad}");
        }
    }

    #[test]
    fn only_a_close_name_is_suggested() {
        let names = ["offers", "shops", "max_price"];
        assert_eq!(nearest("ofers", names), Some("offers"));
        assert_eq!(nearest("SHOPS", names), Some("shops"));
        assert_eq!(nearest("price", names), Some("max_price"));
        assert_eq!(nearest("weather", names), None);
    }
}
