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
        (format!("Report, 2024\r\n\r\n{plain}").as_bytes(), ""),
        (format!("# Made by a tool\n# on Monday\n{plain}").as_bytes(), ""),
        (format!("Sales,\n,\n{plain}").as_bytes(), ""),
        ("name\tn\r東京\t1\r\"a,\n\"\"b\"\"\"\tN/A\r".as_bytes(), ""),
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
    assert_eq!(show(b"a, b\n1, x y\n", "").ok().json(), json!([{"a": 1, "b": "x y"}]));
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
        (b"name\nSmith, John\nDoe, Jane\n", "", "t.csv:2: this row has 2 cells"),
        (b"a,b\nr1,1,2\nr2,3,4\n", "", "t.csv:2: this row has 3 cells"),
        (
            b"d\n01/02/2024\n",
            "columns: {d: date}",
            "t.csv:2: `01/02/2024` in column `d` may have its day or its month first; set the source's `date_format`",
        ),
        (b"{\"a\": 1}\n\n{\"a\": }\n", "format: jsonl", "t.csv:3: bad JSON"),
        (b"{\"a\": 1}\n2\n", "format: jsonl", "t.csv:2: each row must be a JSON object"),
        (b"[{\"a\": 1},\n{\"a\": 2", "format: json", "t.csv:2: the JSON that starts here"),
        (b"{\"a\": 1, \"a\": 2}", "format: jsonl", "t.csv:1: an object in this row has `a` twice"),
        (b"\x1f\x8b\x08\x00", "", "cannot read t.csv"),
        (b"a\n1\n", "format: xlsx", "cannot read t.csv"),
        (b"a\n1\n", "format: arrow", "not in Arrow's IPC format"),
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

#[test]
fn japanese_and_western_encodings_are_told_apart_in_small_files() {
    let project = Project::new("sources: {t: t.csv}");
    let japanese = ["東京", "商品名,りんご", "山田太郎", "売上,大阪府,北海道", "ｶﾀｶﾅ,コーヒー", "氏名,佐藤"];
    let western = ["café", "Müller,Köln", "São Paulo", "5 €,£3", "Ærø,señor", "“naïve” – été"];
    let cases = [("cp932", &japanese[..]), ("cp932", &["髙橋,①㈱"]), ("euc_jp", &japanese), ("cp1252", &western)];
    for (encoding, words) in cases.iter().flat_map(|(encoding, texts)| texts.iter().map(move |text| (encoding, text))) {
        let text = format!("x\n{}\n", words.replace(',', "\n"));
        project.python(&format!("open('t.csv', 'w', encoding='{encoding}').write({text:?})"));
        assert_eq!(project.csv("t", &[]), text, "{encoding}");
    }
}

#[test]
fn numbers_and_dates_are_read_as_the_data_settles_them() {
    for (text, options, expected, doubt) in [
        (
            "a;b\n1,5;1.234\n-1.234,25;12\n",
            "",
            json!([{"a": 1.5, "b": 1234}, {"a": -1234.25, "b": 12}]),
            "`1.234` in column `b` was read with a point between its thousands",
        ),
        ("a,b\n\"1,234.5\",\"12,000\"\n", "", json!([{"a": 1234.5, "b": 12000}]), ""),
        ("a;b\n1\u{a0}234,5;1'000\n", "", json!([{"a": 1234.5, "b": 1000}]), ""),
        ("a,b\n1.250,x\n", "", json!([{"a": 1.25, "b": "x"}]), ""),
        (
            "a,b\n1.250,\"1,5\"\n",
            "",
            json!([{"a": 1.25, "b": 1.5}]),
            "t.csv:2: `1,5` in column `b` was read with a decimal comma",
        ),
        (
            "a;b\n7;x\n1,234;y\n",
            "",
            json!([{"a": "7", "b": "x"}, {"a": "1,234", "b": "y"}]),
            "t.csv:3: `1,234` in column `a` has a decimal comma or one between its thousands, and was left as text; set the source's `decimal`",
        ),
        ("a;b\n1,234;y\n", "decimal: ','", json!([{"a": 1.234, "b": "y"}]), ""),
        ("a;b\n1,234;y\n", "decimal: .", json!([{"a": 1234, "b": "y"}]), ""),
        ("d\n01/02/2024\n31/01/2024\nNA\n", "", json!([{"d": "2024-02-01"}, {"d": "2024-01-31"}, {"d": null}]), ""),
        ("d,e\n1/2/2024,1/31/2024 9:05 PM\n", "", json!([{"d": "2024-01-02", "e": "2024-01-31T21:05:00"}]), ""),
        ("d,e\n1/31/2024,1.2.2024\n", "", json!([{"d": "2024-01-31", "e": "1.2.2024"}]), "`date_format`"),
        ("a\n1\n\n3\n\n", "", json!([{"a": 1}, {"a": 3}]), "left out 1 blank row"),
        ("a,b\n\"say \\\"hi\\\", ok\",1\n", "", json!([{"a": "say \"hi\", ok", "b": 1}]), ""),
        ("a,b\n\"C:\\\",1\n", "", json!([{"a": "C:\\", "b": 1}]), ""),
        ("d\n2024/1/31 9:05\n", "", json!([{"d": "2024-01-31T09:05:00"}]), ""),
        (
            "d\n01.02.2024\n",
            "",
            json!([{"d": "01.02.2024"}]),
            "t.csv:2: `01.02.2024` in column `d` may have its day or its month first",
        ),
        ("d,e\n01/02/24,2024-03-04\n", "date_format: '%m/%d/%y'", json!([{"d": "2024-01-02", "e": "2024-03-04"}]), ""),
        ("d,n\n20240102,7\n", "date_format: yyyyMMdd", json!([{"d": "2024-01-02", "n": 7}]), ""),
        ("d\n02.01.2024 09:30\n", "date_format: dd.MM.yyyy HH:mm", json!([{"d": "2024-01-02T09:30:00"}]), ""),
        (
            "Prices by year\nland,2023,2024\nDE,1,2\n",
            "",
            json!([{"land": "DE", "2023": 1, "2024": 2}]),
            "t.csv:2: took this line for the header",
        ),
    ] {
        let output = show(text.as_bytes(), options).ok().says(doubt);
        assert_eq!((output.json(), output.stderr.is_empty()), (expected, doubt.is_empty()), "{text}{}", output.stderr);
    }
}

#[test]
fn line_breaks_in_quotes_survive_a_large_file_and_it_is_parsed_once() {
    let project = Project::new(
        "sources: {t: t.csv}\nstages: {q: {sql: 'SELECT count(*) AS n, count(DISTINCT s) AS s FROM t'}, r: {sql: SELECT max(n) FROM t}}",
    );
    project.write("t.csv", &format!("n,s\n{}", "1,\"a\n2,b\r\n\"\n".repeat(200_000)));
    project.build(&[]);
    assert_eq!(project.csv("q", &[]), "n,s\n200000,1\n");
    assert_eq!(project.shell("find .ckb/objects -name '*.parquet' | wc -l").trim(), "3");
}

#[test]
fn every_format_gives_the_same_table_to_sql_and_to_python() {
    let project = Project::new("").with_packages().with("f.py", "def rows(t):\n    return t.dropna(how='all')\n");
    let names = project.python(
        "
        import datetime, glob, gzip, os, zipfile, zstandard, openpyxl, pandas as pd, pyarrow as pa, pyarrow.feather, pyarrow.parquet as pq
        os.mkdir('d'); os.chdir('d')
        rows = [dict(zip='00123', n=1, x=1.5, day=datetime.date(2024, 1, 31), ok=True, land='NA'), dict(zip='9', n=None, x=2.0, day=None, ok=False, land='東京')]
        table = pa.Table.from_pylist(rows)
        frame = pd.DataFrame(rows, dtype=object).assign(day=['2024-01-31', None])
        frame.to_csv('a.CSV', index=False); frame.to_csv('a.tsv', index=False, sep='\\t')
        frame.to_json('a.jsonl', orient='records', lines=True); frame.to_json('lines.json', orient='records', lines=True)
        frame.to_json('a.json', orient='records', indent=2)
        pa.feather.write_feather(table, 'a.feather'); pa.feather.write_feather(table, 'a.arrow', compression='zstd')
        with pa.ipc.new_stream('a.arrows', table.schema) as writer:
            writer.write(table)
        for codec in ('none', 'snappy', 'gzip', 'brotli', 'lz4', 'zstd'):
            pq.write_table(table, f'{codec}.parquet', compression=codec)
        book = openpyxl.Workbook()
        for row in ([], [None, 'Sales report'], [], [None, *rows[0]], *([None, *row.values()] for row in rows)):
            book.create_sheet('Data').append(row) if len(book.sheetnames) == 1 else book['Data'].append(row)
        book.save('a.XLSX')
        for name in ('a.CSV', 'a.jsonl', 'none.parquet', 'a.XLSX'):
            plain = open(name, 'rb').read()
            open(name + '.GZ', 'wb').write(gzip.compress(plain[:9]) + gzip.compress(plain[9:]))
            open(name + '.zst', 'wb').write(zstandard.compress(plain))
            with zipfile.ZipFile(name.replace('.', '_') + '.zip', 'w', zipfile.ZIP_DEFLATED) as archive:
                archive.writestr('in/' + name, plain); archive.writestr('__MACOSX/._' + name, ''); archive.writestr('README.txt', '')
        print(*glob.glob('*'))",
    );
    let expected = json!([
        {"zip": "00123", "n": 1, "x": 1.5, "day": "2024-01-31", "ok": true, "land": "NA"},
        {"zip": "9", "n": null, "x": 2.0, "day": null, "ok": false, "land": "東京"},
    ]);
    assert_eq!(names.split_whitespace().count(), 27);
    for name in names.split_whitespace() {
        let stages = "{q: {sql: 'SELECT arrow_typeof(day) AS typeof FROM t'}, p: {python: 'f.py:rows'}}";
        project.write("ckb.yaml", &format!("sources: {{t: d/{name}}}\nstages: {stages}"));
        assert_eq!(project.ckb(&["show", "t", "--json"]).ok().json(), expected, "{name}");
        project.build(&["q"]);
        assert_eq!(project.ckb(&["show", "q", "--json"]).ok().json()[0]["typeof"], "Date32", "{name}");
        if ["a.jsonl", "a.XLSX", "a_CSV.zip"].contains(&name) {
            project.build(&["p"]);
            assert!(
                project.csv("p", &[]).ends_with("00123,1.0,1.5,2024-01-31,true,NA\n9,,2.0,,false,東京\n"),
                "{name}"
            );
        }
    }
}

#[test]
fn a_function_that_reads_a_file_itself_gets_its_path() {
    let project =
        Project::new("sources: {t: t.jsonl}\nstages: {own: {python: 'f.py:own'}, typed: {python: 'f.py:typed'}}")
            .with_packages()
            .with("t.jsonl", "{\"a\": 1}\n{\"a\": 2}\n")
            .with(
                "f.py",
                "
            import pandas as pd, polars as pl
            def own(t):
                t = pd.read_json(t, lines=True)
                return int(t['a'].sum())
            def typed(t: pl.DataFrame):
                return pl.DataFrame.sum(t).item()",
            );
    assert_eq!([project.value("own"), project.value("typed")], [3, 3]);
}

#[test]
fn json_keeps_its_nesting_and_its_digits() {
    let text = br#"{"id": 12345678901234567890, "s": "007", "e": "", "n": 1, "o": {"l": [1, 2.5]}, "m": 1, "z": null}
        {"id": 1, "s": "8", "e": "x", "n": NaN, "o": null, "m": {"k": [true]}, "late": [{"a": "\u00e9"}]}"#;
    let expected = json!([
        {"id": "12345678901234567890", "s": "007", "e": "", "n": 1, "o": {"l": [1.0, 2.5]}, "m": "1", "z": null, "late": null},
        {"id": "1", "s": "8", "e": "x", "n": null, "o": null, "m": "{\"k\": [true]}", "z": null, "late": [{"a": "é"}]},
    ]);
    assert_eq!(show(text, "format: jsonl").ok().json(), expected);
}

#[test]
fn a_sheet_is_chosen_by_name_or_number_and_an_archive_holds_one_table() {
    let project = Project::new(
        "sources: {first: b.xlsx, named: {path: b.xlsx, sheet: 売上}, second: {path: b.xlsx, sheet: 2, columns: {x: int}}, \
         none: {path: b.xlsx, sheet: Nots}, two: two.zip}",
    );
    project.python(
        "
        import datetime, openpyxl, zipfile
        book = openpyxl.Workbook()
        book.active.title = 'Notes'
        book.active.append(['x']); book.active.append([1])
        sheet = book.create_sheet('売上')
        for row in (['x', 't'], ['a\\nb', datetime.datetime(2024, 1, 31, 9, 30)], [0.125, '#N/A']):
            sheet.append(row)
        book.save('b.xlsx')
        with zipfile.ZipFile('two.zip', 'w') as archive:
            archive.writestr('a.csv', 'x'); archive.writestr('b.csv', 'x')",
    );
    let show = |name| project.ckb(&["show", name, "--format", "csv"]);
    assert_eq!(show("first").ok().says("read the sheet `Notes`; set the source's `sheet`").stdout, "x\n1\n");
    assert_eq!(show("named").ok().stdout, "x,t\n\"a\nb\",2024-01-31T09:30:00\n0.125,\n");
    show("second").exits(1).says("b.xlsx:2: `a");
    show("none").exits(1).says("did you mean `Notes`?");
    show("two").exits(2).says("holds 2 tables");
}

#[test]
fn parts_whose_types_differ_are_widened_or_named() {
    let project =
        Project::new("sources: {wide: 'p/[ab].parquet', bad: p, lines: j}").with("j/k=7/a.json", "{\"x\": 1}");
    project.python(
        "
        import os, pandas as pd
        os.mkdir('p')
        for name, value in dict(a=1, b=2.5, c='x').items():
            pd.DataFrame({'x': [value]}).to_parquet(f'p/{name}.parquet')",
    );
    assert_eq!([project.csv("wide", &[]), project.csv("lines", &[])], ["x\n1.0\n2.5\n", "x,k\n1,7\n"]);
    project.ckb(&["show", "bad"]).exits(1).says("the column `x` is Float64 in p/a.parquet and Utf8View in p/c.parquet");
}

#[test]
fn a_pipeline_as_windows_saves_it_has_the_same_keys() {
    let pipeline = "params: {n: 1}\nsources:\n  t: &plain {path: t.csv, header: true}\n  u: {<<: *plain, header: false}\nstages:\n  \
                    q: {sql: q.sql}\n  p: {python: 'f.py:f'}\n  s:\n    run: |\n      ran s\n      echo 'a\n      b' > $out/x\n";
    let project = Project::new(pipeline)
        .with_packages()
        .with("t.csv", "x\n1\n")
        .with("q.sql", "SELECT random() AS r, 'a\nb' AS s\nFROM t, u\n")
        .with("f.py", "def f(n):\n    RAN(p)\n    return \"\"\"a\nb\"\"\"\n");
    assert_eq!(project.build(&[]), ["p", "s"]);
    let first = project.csv("q", &[]);
    for file in ["ckb.yaml", "q.sql", "f.py"] {
        project.write_bytes(file, format!("\u{feff}{}", project.read(file).replace('\n', "\r\n")).as_bytes());
    }
    project.shell("mv ckb.yaml ckb.yml");
    assert_eq!((project.build(&[]), project.csv("q", &[])), (vec![], first));
    project.write("ckb.yml", "stages:\n\ts: {run: 'true'}\n");
    project.ckb(&["build"]).exits(2).says("ckb.yml:2: this line is indented with a tab");
}

#[test]
fn each_program_in_a_folder_keeps_its_own_way_of_writing_numbers() {
    let project =
        Project::new("sources: {t: t}").with("t/de.csv", "a;p\nx;1.234,5\n").with("t/us.csv", "a,p\ny,1.234\n");
    assert_eq!(project.csv("t", &[]), "a,p\nx,1234.5\ny,1.234\n");
}
