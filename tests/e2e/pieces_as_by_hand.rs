//! A piece gets what the same rows are by hand, and so does a gather.

use serde_json::json;

use crate::project::{NOTHING, Project};

#[test]
fn groups_and_gathers_of_a_pandas_table_keep_its_index_and_types() {
    let project = Project::new(
        "
        params: {last: 4}
        stages:
          sales: {python: 'f.py:sales'}
          per: {each: {g: sales}, python: 'f.py:per'}
          all: {python: 'f.py:all'}
        ",
    )
    .with_packages()
    .with(
        "f.py",
        "
        import pandas as pd
        def sales(last):
            return pd.DataFrame({
                'g': ['a', 'b', 'a', 'b'],
                'size': pd.Categorical(['low', 'low', 'low', 'high'], ['low', 'mid', 'high'], ordered=True),
                'month': pd.period_range('2026-01', periods=4, freq='M'),
                'small': pd.array([1, None, 3, 4], dtype='UInt8'),
                'at': pd.to_datetime([1, 2, 3, 4], unit='s').as_unit('ns').tz_localize('Asia/Tokyo'),
                'v': [1, 2, 3, last],
            }, index=pd.Index([3, 2, 1, 0], name='id'))
        def per(sales, g):
            RAN({g})
            if g == 'a':
                pd.testing.assert_frame_equal(sales, by_hand(4).query('g == @g'))
            return sales
        def by_hand(last):
            return sales(last)
        def all(per, last):
            pd.testing.assert_frame_equal(per, sales(last).sort_values('g', kind='stable'))
            return 'same'
        ",
    );
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!((project.ran(), project.value("all")), (vec!["a".to_owned(), "b".to_owned()], json!("same")));
    assert_eq!(project.build(&["-p", "last=5"]), ["b"]);
}

#[test]
fn a_group_of_a_table_with_no_promised_order_is_not_sorted() {
    let project = Project::new(
        "
        sources: {s: s.csv, w: w.csv}
        stages:
          joined: {sql: SELECT * FROM w JOIN s USING (g)}
          listed: {each: {g: joined}, python: 'f.py:listed'}
        ",
    )
    .with_packages()
    .with("s.csv", "g,v\na,90\na,20\na,50\n")
    .with("w.csv", "g\na\n")
    .with("f.py", "def listed(joined):\n    RAN(listed)\n    return joined.v.tolist()");
    assert_eq!(project.value("listed@a"), json!([90, 20, 50]));
    assert_eq!((project.ran().len(), project.csv("joined", &[]).as_str()), (1, "g,v\na,90\na,20\na,50\n"));
    project.write("s.csv", "g,v\na,20\na,50\na,90\n");
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn a_command_gets_its_own_lines_of_a_text_file() {
    let project = Project::new(
        r#"
        sources: {s: s.csv, bare: {path: bare.tsv, header: false}, wide: wide.csv.gz}
        stages:
          a: {each: {g: s}, run: 'echo $g >> $RUNS; cat "$s" > "$out"', out: 'a/{g}.txt'}
          b: {each: {column_1: bare}, run: 'cat "$bare" > "$out"', out: 'b/{column_1}.txt'}
          c: {each: {g: wide}, run: 'iconv -f utf-16 -t utf-8 "$wide" > "$out"', out: 'c/{g}.txt'}
        "#,
    )
    .with("bare.tsv", "x\t1.10\ny\tNA\nx\t007\n");
    project.shell(r#"printf 'g;n;note\r\na;1,50;"two\r\nlines"\r\nb;2;TRUE\r\na;NA;x' > s.csv"#);
    project.shell(r"printf 'g,n\n日,1\nb,2\n' | iconv -f utf-8 -t utf-16 | gzip > wide.csv.gz");
    assert_eq!(project.build(&[]), ["a", "b"]);
    assert_eq!(project.read("a/a.txt"), "g;n;note\r\na;1,50;\"two\r\nlines\"\r\na;NA;x\r\n");
    assert_eq!((project.read("b/x.txt"), project.read("c/日.txt")), ("x\t1.10\nx\t007\n".into(), "g,n\n日,1\n".into()));
    project.shell("sed -i.old 's/1,50/1,5/' s.csv");
    assert_eq!(project.build(&[]), ["a"]);
}

#[test]
fn a_day_with_no_rows_or_no_values_changes_no_type() {
    let project = Project::new(
        "
        sources: {logs: 'logs/{n:int}.csv'}
        stages:
          sums: {each: n, sql: 'SELECT shop, sum(amount) AS total, avg(amount * 2) AS mean FROM logs GROUP BY shop'}
          copies: {each: n, sql: SELECT * FROM logs}
          range: {sql: 'SELECT min(amount) AS least, max(amount) AS most, count(amount) AS n FROM copies'}
        ",
    );
    for (n, text) in
        ["shop,amount\na,9\na,100\n", "shop,amount\n", "shop,amount\nb,NA\n", "shop,Amount\nc,200\n"].iter().enumerate()
    {
        project.write(&format!("logs/{n}.csv"), text);
    }
    project.ckb(&["build"]).ok().never_says("warning");
    assert_eq!(project.csv("sums", &[]), "n,shop,total,mean\n0,a,109,109.0\n2,b,,\n3,c,200,400.0\n");
    assert_eq!(project.csv("range", &[]), "least,most,n\n9,200,3\n");
    project.write("logs/4.csv", "shop,amount\nd,-\n");
    project.ckb(&["build", "range"]).ok().says("the column `amount` is text in the piece 4 and not in 0");
    project.ckb(&["build", "sums"]).exits(1).says("stage `sums@4` failed");
}

#[test]
fn a_function_that_returns_none_for_a_piece_adds_no_row() {
    let project =
        Project::new("params: {k: [1, 2]}\nstages: {s: {each: k, python: 'f.py:s'}, all: {sql: SELECT * FROM s}}")
            .with("f.py", "def s(k):\n    return None if k == 1 else {'x': k}");
    project.build(&[]);
    assert_eq!(project.csv("all", &[]), "k,x\n2,2\n");
}

#[test]
fn files_that_a_stage_does_not_find_in_a_folder_of_pieces_are_named() {
    let project = Project::new(
        "
        params: {k: [a, b]}
        stages:
          made: {each: k, run: 'echo $k > $out', out: 'made/{k}.txt'}
          own: {each: k, run: 'cat $made > $out', out: 'own/{k}.txt'}
          seen: {each: k, uses: [made], run: 'cat made/*.txt > $out', out: 'seen/{k}.txt'}
        ",
    );
    project.ckb(&["build", "own"]).ok().never_says("warning");
    project.ckb(&["build", "seen"]).ok().says("lists `made`, and finds only its own pieces of `made` there");
    project.write("made/mine.txt", "mine");
    project.ckb(&["build"]).ok().says("made/mine.txt is no piece of `made`");
    assert_eq!(project.read("made/mine.txt"), "mine");
}
