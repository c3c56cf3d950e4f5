//! The settings that Spark takes from `spark-defaults.conf` when it starts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use fs_err as fs;

/// `package` is the folder of the installed pyspark. A file that cannot be read gives no settings.
pub fn read(root: &Path, package: &Path) -> BTreeMap<String, String> {
    let bytes = fs::read(root.join(conf_folder(package)).join("spark-defaults.conf")).unwrap_or_default();
    let mut settings = properties(&String::from_utf8_lossy(&bytes));
    // spark-submit passes over any other name.
    settings.retain(|name, _| name.starts_with("spark."));
    settings
}

/// As pyspark's `find_spark_home.py` and Spark's `load-spark-env.sh` choose it.
fn conf_folder(package: &Path) -> PathBuf {
    let variable = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    if let Some(folder) = variable("SPARK_CONF_DIR") {
        return folder;
    }
    if let Some(home) = variable("SPARK_HOME") {
        return home.join("conf");
    }
    let downloaded = package.join("spark-distribution");
    if downloaded.join("bin/spark-submit").is_file() { downloaded.join("conf") } else { package.join("conf") }
}

/// Java's properties format. Escapes stay as they are written, since a key needs only to tell values apart.
fn properties(text: &str) -> BTreeMap<String, String> {
    let text = text.replace("\r\n", "\n");
    let mut lines = text.split(['\n', '\r']).map(str::trim_start);
    let mut settings = BTreeMap::new();
    while let Some(first) = lines.next() {
        if first.is_empty() || first.starts_with(['#', '!']) {
            continue;
        }
        let mut line = first.to_owned();
        // An odd number of backslashes at the end joins the next line to this one.
        while (line.len() - line.trim_end_matches('\\').len()) % 2 == 1 {
            line.pop();
            line += lines.next().unwrap_or_default();
        }
        let end = line.find(['=', ':', ' ', '\t', '\x0c']).unwrap_or(line.len());
        let (name, rest) = line.split_at(end);
        let rest = rest.trim_start();
        let value = rest.strip_prefix(['=', ':']).unwrap_or(rest);
        settings.insert(name.to_owned(), value.trim().to_owned());
    }
    settings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_property_is_read() {
        let found = properties("# a 1\\\n a 2 \r\nb=x=y\n! c 1\nc : 3\nd one,\\\n   two\ne\na\t4");
        let found = Vec::from_iter(found.iter().map(|(name, value)| format!("{name}>{value}")));
        assert_eq!(found, ["a>4", "b>x=y", "c>3", "d>one,two", "e>"]);
    }
}
