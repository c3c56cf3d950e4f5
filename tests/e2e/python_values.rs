//! What a Python stage is given, and what it may return.

use serde_json::json;

use crate::project::{Project, repository};

/// A stage for each function whose name is in `stages`.
fn project(head: &str, stages: &str, code: &str) -> Project {
    let stages: String = stages.split(' ').map(|name| format!("  {name}: {{python: 'code.py:{name}'}}\n")).collect();
    Project::new(&format!("{head}\nstages:\n{stages}")).with("code.py", code).with_packages()
}

#[test]
fn a_table_arrives_as_its_annotation_asks_and_reads_as_in_sql() {
    let kinds = [
        "",
        ": pd.DataFrame",
        ": pl.DataFrame",
        ": 'pl.LazyFrame'",
        ": pa.Table | None",
        ": Dataset",
        ": Frame",
        ": Path",
    ];
    let functions: String =
        kinds.iter().enumerate().map(|(n, kind)| format!("def f{n}(t{kind}):\n    return describe(t)\n")).collect();
    let head = r#"from pathlib import Path
import pandas as pd, polars as pl, pyarrow as pa
from pyarrow.dataset import Dataset
Frame = pl.DataFrame
def describe(t):
    kind = type(t).__module__.split(".")[0] + " " + type(t).__name__
    if isinstance(t, Path):
        return str(t)
    t = t.collect() if isinstance(t, pl.LazyFrame) else t.to_table() if isinstance(t, Dataset) else t
    return f"{kind} {pa.table(t).to_pylist()}"
"#;
    let project =
        project("sources: {t: {path: t.csv, delimiter: ;}}", "f0 f1 f2 f3 f4 f5 f6 f7", &format!("{head}{functions}"));
    project.write("t.csv", "zip;country;n\n00123;NA;1.5\n");
    let targets = project.ckb(&["build", "--json"]).ok().json()["targets"].clone();
    let rows = "[{'zip': '00123', 'country': 'NA', 'n': 1.5}]";
    let expected = [
        "pandas DataFrame",
        "pandas DataFrame",
        "polars DataFrame",
        "polars LazyFrame",
        "pyarrow Table",
        "pyarrow FileSystemDataset",
        "polars DataFrame",
    ];
    for (n, kind) in expected.iter().enumerate() {
        assert_eq!(targets[format!("f{n}")]["value"], format!("{kind} {rows}"));
    }
    assert_eq!(targets["f7"]["value"], "t.csv");
}

#[test]
fn annotations_that_are_only_for_type_checkers_are_understood() {
    let code = "
        from __future__ import annotations
        from typing import TYPE_CHECKING
        if TYPE_CHECKING:
            from polars import DataFrame
        def s(t: DataFrame):
            return t.height";
    assert_eq!(project("sources: {t: t.csv}", "s", code).with("t.csv", "a\n1\n").value("s"), 1);
}

#[test]
fn any_table_may_be_returned_and_sql_reads_it() {
    let code = "
        import pandas as pd, polars as pl, pyarrow as pa, pyarrow.dataset as ds
        def a(): return pd.DataFrame({'x': [0, 1], 'c': pd.Categorical(['p', 'q'])}).query('x > 0')
        def b(): return pl.DataFrame({'x': [2], 'c': ['q']})
        def c(): return pl.LazyFrame({'x': [3], 'c': ['q']})
        def d(): return pa.table({'x': [4], 'c': ['q']})
        def e(): return ds.dataset(pa.table({'x': [5], 'c': ['q']}))
        def f(): return pd.Series([6], name='x')";
    let project = project("", "a b c d e f", code);
    let union = ["a", "b", "c", "d", "e"].map(|name| format!("SELECT * FROM {name}")).join(" UNION ALL ");
    project.write(
        "ckb.yaml",
        &format!("{}  all: {{sql: \"{union} UNION ALL SELECT x, 'q' FROM f ORDER BY x\"}}", project.read("ckb.yaml")),
    );
    project.build(&[]);
    assert_eq!(project.csv("all", &[]), "x,c\n1,q\n2,q\n3,q\n4,q\n5,q\n6,q\n");
    assert!(project.exists("out/a.parquet"));
}

#[test]
fn a_pandas_index_that_carries_data_survives() {
    let code = "
        import pandas as pd
        def frames():
            rows = pd.DataFrame({'k': ['a', 'b'], 'j': [1, 2], 'v': [1.0, 2.0]})
            return {
                'grouped': rows.groupby('k').sum(),
                'nested': rows.set_index(['k', 'j']),
                'counted': rows.rename_axis('n'),
                'described': rows.describe(),
                'filtered': rows[rows.j > 1],
                'years': rows.set_axis([2020, 2019]),
                'crossed': pd.crosstab(rows.k, rows.j > 1),
                'numbered': pd.DataFrame([[1, 2]]),
                'stacked': rows.groupby('k').agg({'v': ['min', 'max']}),
                'graded': rows.assign(j=pd.Categorical(rows.j, [2, 1, 0], ordered=True)),
                'dated': rows.set_axis(pd.to_datetime(['2024-01-01', '2024-02-01'])),
            }
        def same(frames):
            for name, expected in globals()['frames']().items():
                pd.testing.assert_frame_equal(frames[name], expected)
            return len(frames)";
    let project = project("", "frames same", code);
    assert_eq!(project.value("same"), 11);
    assert_eq!(project.csv("frames.filtered", &[]), "k,j,v\nb,2,2.0\n");
    assert_eq!(project.csv("frames.grouped", &[]), "j,v,k\n1,1.0,a\n2,2.0,b\n");
    assert_eq!(project.csv("frames.counted", &[]), "k,j,v,n\na,1,1.0,0\nb,2,2.0,1\n");
}

#[test]
fn a_dict_of_tables_has_members_everywhere() {
    let code = "
        import pandas as pd, polars as pl
        from pathlib import Path
        def split(): return {'train': pd.DataFrame({'x': [1, 2]}), 'test': pl.DataFrame({'x': [3]})}
        def plain(split): return [len(split['train']), len(split.test), (split / 'test.parquet').exists()]
        def typed(split: dict[str, pl.DataFrame]): return [type(split).__name__, split['train'].height]
        def folder(split: Path): return sorted(path.name for path in split.iterdir())";
    let project = project("", "split plain typed folder", code);
    assert_eq!(project.value("plain"), json!([2, 1, true]));
    assert_eq!(project.value("typed"), json!(["dict", 2]));
    assert_eq!(project.value("folder"), json!(["test.parquet", "train.parquet"]));
    project.edit("ckb.yaml", "stages:\n", "stages:\n  q: {sql: SELECT sum(x) AS x FROM split.train}\n");
    project.build(&["q"]);
    assert_eq!(project.csv("q", &[]), "x\n3\n");
    project.edit("ckb.yaml", "split.train", "split");
    project.ckb(&["build", "q"]).exits(1).says("`split` is a dict of tables").says("as in `split.test`");
}

#[test]
fn values_arrive_loaded_and_files_as_paths() {
    let code = "
        import math, numpy as np
        def metrics(): return {'n': np.int64(3), 'ok': np.bool_(True), 'r': np.float32(0.5), 'bad': np.nan, 'pair': (1, '売上')}
        def keyed(): return {1: {2}}
        def check(metrics, keyed, notes, settings: dict, options, /, unnamed=7, *, level):
            assert math.isnan(metrics['bad']) and keyed == {1: {2}}
            return [notes.read_text(), settings, options, unnamed, repr(level)]";
    let head = "params: {options: {a: [1, null]}, level: .inf}\nsources: {notes: notes.txt, settings: settings.json}";
    let project =
        project(head, "metrics keyed check", code).with("notes.txt", "hi").with("settings.json", r#"{"k": 1}"#);
    assert_eq!(project.value("check"), json!(["hi", {"k": 1}, {"a": [1, null]}, 7, "inf"]));
    assert_eq!(project.value("metrics"), json!({"n": 3, "ok": true, "r": 0.5, "bad": null, "pair": [1, "売上"]}));
    assert_eq!(project.shell("ls out"), "check.json\nkeyed.pkl\nmetrics.json\n");
}

#[test]
fn a_function_that_takes_out_writes_there() {
    let project = Project::new("stages: {file: {python: 'a.py:file', out: report/a.txt}, folder: {python: 'a.py:folder'}, none: {python: 'a.py:none', out: b.txt}}")
        .with("a.py", "def file(out):\n    global left_open\n    left_open = open(out, 'w')\n    left_open.write('a')\ndef folder(out, file):\n    (out / 'b.txt').write_text(file.read_text() + 'b')\ndef none(out):\n    return 1");
    project.build(&["folder"]);
    assert_eq!(project.read("out/folder/b.txt"), "ab");
    project.ckb(&["build", "none"]).exits(1).says("without making its out, b.txt");
}

#[test]
fn the_default_out_follows_what_is_returned_and_a_given_one_must_fit() {
    let project = project("", "s", "def s():\n    RAN(s)\n    return 1");
    project.build(&[]);
    project.edit("code.py", "return 1", "return {1}");
    project.build(&[]);
    assert_eq!(project.shell("ls out"), "s.pkl\n");
    project.edit("ckb.yaml", "code.py:s'", "code.py:s', out: s.parquet");
    project.ckb(&["build"]).exits(1).says("its out, s.parquet, must end in .pkl");
    assert_eq!((project.ran(), project.exists("s.parquet")), (vec![], false));
}

#[test]
fn what_cannot_be_stored_or_given_is_explained() {
    let code = "
        import pandas as pd
        def closure(): return lambda: 1
        def escape(): return {'../x': pd.DataFrame({'a': [1]})}
        def listed(t: list): pass";
    let project = project("sources: {t: t.csv}", "closure escape listed", code).with("t.csv", "a\n1\n");
    let output = project.ckb(&["build", "-k"]).exits(1).never_says("Traceback");
    output.says("cannot be pickled").says("'../x' cannot name a table").says("cannot arrive as `list`");
}

#[test]
fn a_partitioned_source_arrives_as_one_table() {
    let code = "
        import polars as pl
        def parts(out):
            pl.DataFrame({'year': [2023, 2024], 'x': [1, 2]}).write_parquet(out, partition_by='year')
        def read(parts): return parts.to_dict('list')";
    assert_eq!(project("", "parts read", code).value("read"), json!({"x": [1, 2], "year": [2023, 2024]}));
}

#[test]
fn a_series_bins_and_long_ids_arrive_usable() {
    let code = "
        import pandas as pd
        def parts(ids):
            x = pd.Series([1, 5, 9])
            return {'y': x, 'binned': x.groupby(pd.cut(x, [0, 5, 10])).sum().to_frame('n').assign(b=pd.cut([1, 9], [0, 5, 10])), 'ids': ids}
        def one(parts):
            return parts['y']
        def s(parts, one: pd.Series):
            parts['extra'] = one
            return [type(parts.y).__name__, one.name, [bin.right for bin in parts['binned'].index], [bin.right for bin in parts['binned'].b], int(parts['ids'].id[0]), len(parts)]";
    let project =
        project("sources: {ids: ids.csv}", "parts one s", code).with("ids.csv", "id,x\n9007199254740993,1\n,2\n");
    let bins = json!([5, 10]);
    assert_eq!(project.value("s"), json!(["Series", null, bins, bins, 9_007_199_254_740_993_i64, 4]));
}

#[test]
fn a_pandas_table_arrives_exactly_as_it_was_returned_and_is_still_parquet_to_others() {
    let code = "
        import polars as pl, pandas_shapes
        def made(): return pandas_shapes.shapes()
        def one(): return pandas_shapes.shapes()['dicts']
        def same(made, one):
            for name, expected in pandas_shapes.shapes().items():
                pandas_shapes.assert_same(made[name], expected)
            return [len(made), repr(list(one.v)), pl.read_parquet(made / 'lists.parquet')['v'].to_list()]";
    let shapes = fs_err::read_to_string(repository().join("tests/python/pandas_shapes.py")).unwrap();
    let project = project("", "made one same", code).with("pandas_shapes.py", &shapes);
    let dicts = "[{'id': 9007199254740993}, {'tag': 'x'}]";
    assert_eq!(project.value("same"), json!([64, dicts, [[1, 2], [3], null]]));
    assert_eq!(project.csv("made.mixed", &[]), "v\nN\n0\n1.5\n\"\"\n");
    assert_eq!(project.python_with_ckb("print(list(ckb.build('one').v))"), format!("{dicts}\n"));
}

#[test]
fn a_change_that_only_pandas_can_see_runs_the_next_stage() {
    let project = Project::new(
        "stages: {a: {python: 'f.py:a'}, all: {python: 'f.py:b'}, some: {python: 'f.py:b', columns: {a: [v]}}}",
    )
    .with(
        "f.py",
        "import pandas as pd\ndef a(): return pd.DataFrame({'v': [[1, 2]], 'w': 0})\ndef b(a): return repr(a.v[0])",
    )
    .with_packages();
    assert_eq!([project.value("all"), project.value("some")], ["[1, 2]"; 2]);
    project.edit("f.py", "[1, 2]", "(1, 2)");
    assert_eq!([project.value("all"), project.value("some")], ["(1, 2)"; 2]);
}

/// The supplement is a pickle, and loading a stranger's would run their code.
#[test]
fn a_parquet_file_that_no_function_returned_is_read_as_parquet_alone() {
    let code = "
        import pandas as pd
        def made(): return pd.DataFrame({'v': [[1]]})
        def kinds(made, given): return [type(table.v[0]).__name__ for table in (made, given)]";
    let project = project("sources: {given: given.parquet}", "made kinds", code);
    project.build(&["made"]);
    project.shell("cp out/made.parquet given.parquet");
    assert_eq!(project.value("kinds"), json!(["list", "ndarray"]));
}

#[test]
fn a_table_of_the_projects_own_objects_is_pickled() {
    let code = "
        import pandas as pd
        class Rule: limit = 3
        def rules(): return pd.DataFrame({'rule': [Rule()]})
        def limit(rules): return rules.rule[0].limit";
    let project = project("", "rules limit", code);
    project.ckb(&["build"]).ok().says("stored as a pickle and not as a table, since its column rule holds a Rule");
    assert_eq!(project.value("limit"), 3);
}
