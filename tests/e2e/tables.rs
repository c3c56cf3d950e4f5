//! Reading sources as tables.

use serde_json::json;

use crate::project::{Output, Project};

fn show(bytes: &[u8], options: &str) -> Output {
    let project = Project::new(&format!("sources: {{t: {{path: t.csv, {options}}}}}"));
    project.write_bytes("t.csv", bytes);
    project.ckb(&["show", "t", "--json"])
}

#[test]
fn files_as_people_save_them_give_one_table() {
    let expected = json!([{"name": "東京", "n": 1}, {"name": "a,\n\"b\"", "n": null}]);
    let plain = "name,n\n東京,1\n\"a,\n\"\"b\"\"\",NA\n";
    let utf16: Vec<u8> = format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let shift_jis = [b"name,n\n\x93\x8c\x8b\x9e", &plain.as_bytes()[13..]].concat();
    for (bytes, options) in [
        (plain.as_bytes(), ""),
        (format!("\u{feff}{plain}").as_bytes(), ""),
        (&utf16, ""),
        (&shift_jis, "encoding: cp932"),
        ("name;n\r\n東京;1\r\n\r\n;\r\n\"a,\n\"\"b\"\"\";".as_bytes(), ""),
        ("sep=|\n name | n |\n東京|1|\n\"a,\n\"\"b\"\"\"|NULL|\n".as_bytes(), ""),
        (format!("Report, 2024\r\n\r\n{plain}").as_bytes(), "skip: 2"),
        (plain.replace("NA", "-").as_bytes(), "nulls: ['-']"),
    ] {
        assert_eq!(show(bytes, options).ok().json(), expected, "{}", String::from_utf8_lossy(bytes));
    }
}

#[test]
fn types_come_from_the_whole_file_and_codes_stay_text() {
    let text = format!("n,zip,country\n{}0.5,00123,NA\n", "1,100,DE\n".repeat(20_000));
    assert_eq!(show(text.as_bytes(), "").ok().json()[20_000], json!({"n": 0.5, "zip": "00123", "country": "NA"}));
    assert_eq!(show(b"zip\n123\n", "columns: {zip: string}").ok().json(), json!([{"zip": "123"}]));
    assert_eq!(show(b"a,a,\n1,2,3\n", "").ok().json(), json!([{"a": 1, "a_2": 2, "column_3": 3}]));
    assert_eq!(show(b"1,2\n", "header: false").ok().json(), json!([{"column_1": 1, "column_2": 2}]));
    assert_eq!(show(b"a,b\n", "").ok().json(), json!([]));
}

#[test]
fn a_file_that_cannot_be_read_right_is_an_error_with_its_line() {
    for (bytes, options, error) in [
        (&b"a,b\r\n1,2\r\n\r\n3\r\n"[..], "", "t.csv:4: this row has 1 cells and the first has 2"),
        (b"a,b\n1,2\n3,\"4\n5,6\n", "", "t.csv:3: a quote opens in this row and never closes"),
        (b"a\n1\nx\n", "columns: {a: int}", "t.csv:3: `x` in column `a` is not of type int"),
        (b"price\n1\n", "columns: {prize: int}", "did you mean `price`?"),
        (b"a\nok\n\xff\n", "encoding: utf-8", "t.csv:3: this line is not valid UTF-8"),
        (b"", "", "the file is empty"),
        (b"a\n1\n", "format: parquet", "cannot read t.csv"),
    ] {
        show(bytes, options).exits(1).says(error);
    }
}

#[test]
fn a_guessed_encoding_is_reported() {
    let output = show(b"name\ncaf\xe9 cr\xe8me\n", "").ok().says("was read as windows-1252");
    assert_eq!(output.json(), json!([{"name": "café crème"}]));
}

#[test]
fn source_options_are_in_the_key_of_a_query() {
    let project =
        Project::new("sources: {t: {path: t.csv}}\nstages: {q: {sql: SELECT * FROM t}}").with("t.csv", "a\n1\n");
    project.build(&[]);
    project.edit("ckb.yaml", "t.csv", "t.csv, columns: {a: float}");
    assert_eq!(project.status(&[]), ["q stale columns of t added"]);
    project.build(&[]);
    assert_eq!(project.csv("q", &[]), "a\n1.0\n");
}

#[test]
fn folders_and_globs_match_columns_by_name_and_add_their_partitions() {
    let project = Project::new(
        "sources: {text: text, parts: parts, some: 'parts/*/*.parquet'}\nstages: {q: {sql: SELECT * FROM parts}}",
    )
    .with("text/city=New%20York/1.csv", "a,b\n1,x\n")
    .with("text/city=Oslo/1.csv", "b\ny\n")
    .with("text/_SUCCESS", "");
    project.python(
        "
        import os, pyarrow as pa, pyarrow.parquet as pq
        for city, table in [('New%20York', {'a': [1], 'b': ['x']}), ('Oslo', {'b': ['y']})]:
            os.makedirs(f'parts/city={city}')
            pq.write_table(pa.table(table), f'parts/city={city}/part-0.parquet')
        open('parts/.part-0.crc', 'w')",
    );
    project.build(&[]);
    let expected = json!([{"a": 1, "b": "x", "city": "New York"}, {"a": null, "b": "y", "city": "Oslo"}]);
    for name in ["text", "parts", "some", "q"] {
        assert_eq!(project.ckb(&["show", name, "--json"]).ok().json(), expected, "{name}");
    }
}
