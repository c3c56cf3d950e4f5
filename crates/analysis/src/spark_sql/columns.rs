//! Which columns a query in Spark's dialect can read, going by its words. Planning it would take a JVM.

/// With any of these, a query can read a column that it does not name.
const READ_UNNAMED: [&str; 7] = ["natural", "pivot", "unpivot", "table", "identifier", "transform", "lateral"];

/// A test of a column's name, or `None` if the query may read them all. `tables` has the last part of each
/// table's name.
pub fn names_columns(query: &str, tables: &[&str]) -> Option<impl Fn(&str) -> bool + use<>> {
    let query = query.to_lowercase();
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let spaced: String = query.chars().flat_map(|c| if is_word(c) { [c, '\0', '\0'] } else { [' ', c, ' '] }).collect();
    let spaced = spaced.replace(['\0', '`'], "");
    let words: Vec<&str> = spaced.split_whitespace().collect();
    let count = |word: &str| words.iter().filter(|other| **other == word).count();
    let counted_stars = words.windows(4).filter(|four| *four == ["count", "(", "*", ")"]).count();
    let is_table = |word: &str| tables.iter().any(|table| table.to_lowercase() == word);
    // `FROM t AS x (a, b)` names columns by their places.
    let has_column_list =
        words.windows(4).any(|four| is_table(four[0]) && (four[2] == "(" || (four[1] == "as" && four[3] == "(")));
    let names_all = count("*") == counted_stars
        && count("from") <= count("select")
        && ["select", "with"].contains(words.first()?)
        && !has_column_list
        && !query.contains("|>")
        && READ_UNNAMED.iter().all(|word| count(word) == 0);
    let words: Vec<String> = words.into_iter().map(str::to_owned).collect();
    names_all.then_some(move |column: &str| !column.chars().all(is_word) || words.contains(&column.to_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_counts_unless_the_query_plainly_passes_over_it() {
        let reads_b = |query: &str| names_columns(query, &["t"]).is_none_or(|is_named| is_named("B"));
        assert!(!reads_b("select a, count( * ) from t where ab > 1 group by a"));
        for query in [
            "select `b` from t",
            "select t.* from t",
            "select count(t.*) from t",
            "select a from t natural join u",
            "select y from t as x (z, y)",
            "select y from t x(z, y)",
            "select a from (from t) union table t",
            "from t |> drop a",
        ] {
            assert!(reads_b(query), "{query}");
        }
    }
}
