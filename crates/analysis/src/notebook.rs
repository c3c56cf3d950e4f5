//! Jupyter notebooks: what running one depends on, and the paths that its cells name.

use ckb_model::{Digest, Encoder};
use serde_json::Value;

/// Of what a run of the notebook starts from: its kernel, and each cell's kind, tags, text and attachments. Outputs
/// and counters are left out, since the run replaces them. `None` if it is no notebook.
pub fn form(bytes: &[u8]) -> Option<Digest> {
    let notebook: Value = serde_json::from_slice(bytes).ok()?;
    let mut encoder = Encoder::new("ckb notebook 1");
    for setting in ["/metadata/kernelspec/name", "/metadata/title", "/metadata/authors"] {
        encoder.field(notebook.pointer(setting).unwrap_or(&Value::Null).to_string());
    }
    for cell in notebook["cells"].as_array()? {
        let tags = cell["metadata"]["tags"].as_array().cloned().unwrap_or_default();
        encoder.field(cell["cell_type"].to_string()).field(text_of(cell)).field(Value::from(tags).to_string());
        encoder.field(cell["attachments"].to_string()).field(cell["metadata"]["slideshow"].to_string());
    }
    Some(encoder.finish())
}

/// The text of each cell of code.
pub fn code_cells(bytes: &[u8]) -> Vec<String> {
    let notebook: Value = serde_json::from_slice(bytes).unwrap_or_default();
    let cells = notebook["cells"].as_array().into_iter().flatten();
    cells.filter(|cell| cell["cell_type"] == "code").map(text_of).collect()
}

/// A cell's source is one string, or a list of its lines.
fn text_of(cell: &Value) -> String {
    match &cell["source"] {
        Value::Array(lines) => lines.iter().filter_map(Value::as_str).collect(),
        source => source.as_str().unwrap_or_default().to_owned(),
    }
}

/// The cells as one Python script. IPython's magics and shell lines are kept only as the words in them, which may be paths.
pub fn as_script(cells: &[String]) -> String {
    let mut script = String::new();
    for cell in cells {
        let is_magic_cell = cell.trim_start().starts_with("%%") && !cell.trim_start().starts_with("%%time");
        for line in cell.lines() {
            let code = line.trim_start();
            if is_magic_cell || code.starts_with(['%', '!']) {
                let indent = if is_magic_cell { "" } else { &line[..line.len() - code.len()] };
                let words = code
                    .split(|c: char| c.is_whitespace() || "'\"".contains(c))
                    .filter(|word| word.contains(['/', '.']));
                script += &format!("{indent}print(*{})\n", Value::from_iter(words));
            } else {
                script += line;
                script.push('\n');
            }
        }
    }
    script
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn notebook(source: Value, count: u32) -> Vec<u8> {
        let cell = json!({"cell_type": "code", "source": source, "execution_count": count, "outputs": [count], "metadata": {}});
        json!({"cells": [cell], "metadata": {"language_info": {"version": count}}}).to_string().into_bytes()
    }

    #[test]
    fn only_what_a_run_starts_from_is_in_the_form() {
        let first = form(&notebook(json!(["a = 1\n", "b = 2"]), 1));
        assert!(first.is_some());
        assert_eq!(form(&notebook(json!("a = 1\nb = 2"), 7)), first);
        assert_ne!(form(&notebook(json!("a = 1\nb = 3"), 1)), first);
        assert_eq!(form(b"[]"), None);
    }

    #[test]
    fn magics_leave_their_paths_and_valid_python() {
        let cells =
            ["%matplotlib inline\nif a:\n    !head 'out/a.csv'".to_owned(), "%%bash\n  wc out/b.csv".to_owned()];
        let expected = "print(*[])\nif a:\n    print(*[\"out/a.csv\"])\nprint(*[])\nprint(*[\"out/b.csv\"])\n";
        assert_eq!(as_script(&cells), expected);
    }
}
