//! Stages with `each`: which pieces run, and what a gather gives.

use serde_json::{Value, json};

use crate::project::{NOTHING, Project};

const DAYS: &str = "
    sources:
      logs: logs/{day:date}.csv
    stages:
      daily:
        each: day
        sql: SELECT shop, sum(amount) AS total FROM logs GROUP BY shop
      weekly:
        each: day
        window: {daily: 3 days}
        sql: SELECT count(DISTINCT day) AS days, sum(total) AS total FROM daily
      history:
        sql: SELECT day, sum(total) AS total FROM daily GROUP BY day ORDER BY day
    ";

pub fn days(count: usize) -> Project {
    let project = Project::new(DAYS).with_packages();
    (1..=count)
        .for_each(|day| project.write(&format!("logs/2026-01-{day:02}.csv"), &format!("shop,amount\na,{day}\nb,10\n")));
    project
}

pub fn name_of(entry: &Value) -> String {
    let values = entry["piece"].as_object().into_iter().flatten();
    let values = Vec::from_iter(values.map(|(_, value)| value.as_str().map_or(value.to_string(), str::to_owned)));
    format!("{}{}{}", entry["name"].as_str().unwrap(), if values.is_empty() { "" } else { "@" }, values.join(","))
}

/// Builds, and returns what the history has gained, which shows queries too. The month is left out of dates.
#[track_caller]
pub fn built(project: &Project, arguments: &[&str]) -> Vec<String> {
    let history =
        || project.ckb(&["log", "--json", "--limit", "100000"]).ok().json()["runs"].as_array().unwrap().clone();
    let before = history().len();
    project.ckb(&[&["build"], arguments].concat()).ok();
    let after = history();
    let mut names =
        Vec::from_iter(after[..after.len() - before].iter().map(|run| name_of(run).replace("2026-01-", "")));
    names.sort();
    names
}

#[test]
fn a_new_or_corrected_day_runs_its_piece_its_windows_and_the_gather() {
    let project = days(5);
    assert_eq!(built(&project, &[]).len(), 11);
    assert_eq!(built(&project, &[]), NOTHING);
    project.write("logs/2026-01-06.csv", "shop,amount\na,6\n");
    assert_eq!(built(&project, &[]), ["daily@06", "history", "weekly@06"]);
    project.edit("logs/2026-01-02.csv", "a,2", "a,2.5");
    assert_eq!(built(&project, &[]), ["daily@02", "history", "weekly@02", "weekly@03", "weekly@04"]);
    assert_eq!(
        project.csv("weekly", &[]),
        "day,days,total\n2026-01-01,1,11.0\n2026-01-02,2,23.5\n2026-01-03,3,36.5\n2026-01-04,3,39.5\n2026-01-05,3,42.0\n2026-01-06,3,35.0\n"
    );
    project.shell("rm logs/2026-01-05.csv");
    project
        .ckb(&["build"])
        .ok()
        .says("the window of `weekly@2026-01-06` has a gap: `daily` has nothing for 2026-01-05");
    assert_eq!(project.shell("ls out/daily | cut -c13- | xargs"), "01 02 03 04 06\n");
    let by_others = "import duckdb\nprint(duckdb.sql(\"SELECT count(DISTINCT day), typeof(min(day)) FROM 'out/daily/*/*.parquet'\").fetchall())";
    assert_eq!(project.python(by_others).trim(), "[(5, 'DATE')]");
}

#[test]
fn a_piece_is_keyed_by_its_value_only_if_it_can_see_it() {
    let project = days(2);
    project.build(&["daily"]);
    project.shell("mv logs/2026-01-02.csv logs/2026-01-09.csv");
    assert_eq!(built(&project, &["daily"]), NOTHING);
    for query in ["SELECT $day AS d FROM logs LIMIT 1", "SELECT day + 0 AS d FROM logs LIMIT 1"] {
        project.write(
            "ckb.yaml",
            &format!("sources: {{logs: 'logs/{{day:date}}.csv'}}\nstages: {{s: {{each: day, sql: '{query}'}}}}"),
        );
        project.shell("cp logs/2026-01-01.csv logs/2026-01-09.csv");
        assert_eq!(built(&project, &[]), ["s@01", "s@09"]);
        assert_eq!(project.csv("s@2026-01-09", &[]), "d\n2026-01-09\n");
    }
}

#[test]
fn commands_take_a_piece_or_a_range() {
    let project = days(5);
    assert_eq!(built(&project, &["weekly@2026-01-04"]), ["daily@02", "daily@03", "daily@04", "weekly@04"]);
    assert_eq!(
        built(&project, &["daily@2026-01-01..2026-01-03", "out/daily/day=2026-01-05"]),
        ["daily@01", "daily@05"]
    );
    assert_eq!(built(&project, &["daily", "--force", "daily@2026-01-02"]), ["daily@02"]);
    assert_eq!(project.csv("daily@20260103", &[]).lines().count(), 3);
    assert_eq!(project.csv("daily@2026-01-04..", &[]).lines().count(), 5);
    assert!(project.cached_path("daily@2026-01-03").is_file());
    assert!(project.cached_path("daily").join("day=2026-01-03/part.parquet").is_file());
    let document = project.ckb(&["build", "daily@2026-01-03", "--json"]).ok().json();
    assert_eq!(document["stages"].as_array().unwrap().len(), 1);
    assert_eq!(
        (&document["stages"][0]["name"], &document["stages"][0]["piece"]),
        (&json!("daily"), &json!({"day": "2026-01-03"}))
    );
    project.edit("logs/2026-01-03.csv", "a,3", "a,77");
    let why = project.ckb(&["why", "daily@2026-01-03"]).ok().stdout;
    assert_eq!(why.lines().next(), Some("daily@2026-01-03 is stale: source logs changed"));
    project.build(&["daily"]);
    assert!(
        project.ckb(&["diff", "daily@2026-01-03", "--key", "shop"]).ok().stdout.contains("recipe: source logs changed")
    );
    assert_eq!(project.ckb(&["log", "daily@2026-01-03"]).ok().stdout.lines().count(), 2);
    assert_eq!(project.ckb(&["log", "daily"]).ok().stdout.lines().count(), 7);
    project.ckb(&["why", "daily"]).exits(2).says("ckb why daily@2026-01-01");
    project
        .ckb(&["build", "daily@2027-01-01"])
        .exits(2)
        .says("its 5 pieces go from daily@2026-01-01 to daily@2026-01-05");
    project.ckb(&["build", "history@1"]).exits(2).says("`history` has no pieces");
    let from_python = "import ckb\nprint(ckb.build('daily').shape, ckb.build('daily@2026-01-01').shape)";
    assert_eq!(project.python_with_ckb(from_python).trim(), "(10, 3) (2, 2)");
}

#[test]
fn output_for_people_sums_pieces_up() {
    let project = days(28);
    let first = project.ckb(&["build"]).ok().says("ran     daily  28 of 28 pieces");
    assert!(first.stderr.lines().count() < 20, "{}", first.stderr);
    (1..=9).for_each(|day| project.edit(&format!("logs/2026-01-0{day}.csv"), "b,10", "b,11"));
    let status = project.ckb(&["status"]).ok().stdout;
    insta::assert_snapshot!(status);
    assert!(project.ckb(&["graph"]).ok().stdout.contains("daily  stale  9 of 28 stale"));
    project.ckb(&["report"]).ok();
    assert!(project.read("ckb-report.html").contains("9 of 28 stale; daily@2026-01-01: source logs changed"));
    assert_eq!(project.status(&["daily"]).len(), 28);
    project.ckb(&["build"]).ok().says("daily  9 of 28 pieces, 19 cached");
}

const SCORES: &str = "
    params: {folds: [0, 1], alpha: 1}
    sources: {raw: sales.csv}
    stages:
      sales: {sql: 'SELECT country, item, sum(x) AS x, max(note) AS note FROM raw GROUP BY country, item'}
      score:
        each: {country: sales, fold: folds}
        python: f.py:score
      cv: {sql: 'SELECT avg(rmse) AS rmse, count(DISTINCT country) AS countries FROM score'}
    ";

fn scores() -> Project {
    Project::new(SCORES)
        .with_packages()
        .with("sales.csv", "country,item,x,note\nJP,a,1,n\nDE,a,2,n\nJP,b,3,n\nJP,c,5,n\n")
        .with("f.py", "def score(sales, fold, alpha):\n    RAN({sales.country[0]}{fold})\n    return {'rmse': float(sales.x.sum() * alpha + fold)}")
}

#[test]
fn only_the_groups_whose_rows_changed_run_again() {
    let project = scores();
    assert_eq!(project.status(&[])[1], "score pending its pieces are not known yet; input sales may change");
    assert_eq!(project.build(&[]), ["DE0", "DE1", "JP0", "JP1"]);
    assert_eq!(project.csv("score", &[]), "country,fold,rmse\nDE,0,2.0\nDE,1,3.0\nJP,0,9.0\nJP,1,10.0\n");
    project.write("sales.csv", "country,item,x,note\nJP,c,5,n\nJP,b,3,n\nFR,a,7,n\nDE,a,4,n\nJP,a,1,n\n");
    assert_eq!(project.build(&[]), ["DE0", "DE1", "FR0", "FR1"]);
    assert_eq!(project.build(&["-p", "folds=[1,2]", "score@country=JP"]), ["JP2"]);
    assert_eq!(project.value("score@country=JP,fold=1"), json!({"rmse": 10.0}));
    project.edit("sales.csv", "FR,a,7,n\n", "");
    assert_eq!(project.build(&[]), NOTHING);
    assert_eq!(project.shell("cd out/score; ls -d */*/* | xargs").matches("part.json").count(), 4);
    assert!(!project.exists("out/score/country=FR"));
}

#[test]
fn a_sweep_has_pieces_inside_each_point_and_shares_what_is_above() {
    let project = scores();
    let swept = project.ckb(&["sweep", "cv", "--grid", "alpha=1,2,3", "--json"]).ok().never_says("warning").json();
    assert_eq!(swept["ran"], json!({"cv": 3, "sales": 1, "score": 12}));
    assert_eq!(swept["points"][1]["metrics"], json!({"rmse": 11.5, "countries": 2}));
    assert_eq!(project.ran().len(), 12);
}

#[test]
fn pieces_follow_a_table_that_is_made_again_with_other_values() {
    let project = Project::new(
        r#"
        params: {n: 1}
        stages:
          list: {run: 'cat "$OUTSIDE/values" > $out', out: list.csv, ignore: [../values]}
          one: {each: {k: list}, run: 'ran one; cat "$list" > $out; echo $n >> $out', out: 'one/{k}.txt'}
          two: {each: k, run: 'tail -2 "$one" > $out', out: 'two/{k}.txt'}
          all: {run: 'cat "$two"/* "$list" > $out; echo $n >> $out', out: all.txt}
        "#,
    );
    project.shell("printf 'k\\na\\nb\\n' > ../values");
    assert_eq!(project.build(&[]), ["one", "one"]);
    fs_err::remove_file(project.cached_path("list")).unwrap();
    project.shell("printf 'k\\nb\\nc\\n' > ../values");
    project.edit("ckb.yaml", "n: 1", "n: 2");
    project.build(&[]);
    assert_eq!(project.read("all.txt"), "b\n2\nc\n2\nk\nb\nc\n2\n");
    assert_eq!(project.shell("ls one two | xargs"), "one: b.txt c.txt two: b.txt c.txt\n");
}

const PAIRS: &str = r#"
    sources:
      r1: reads/{sample}_R1.fq
      r2: reads/{sample}_R2.fq
    stages:
      aligned:
        each: sample
        run: 'echo $sample >> $RUNS; if grep -q bad "$r1"; then exit 1; fi; cat "$r1" "$r2" > "$out_bam"; echo "{\"n\": $(wc -l < "$out_bam")}" > "$out_stats"'
        out: {bam: 'bam/{sample}.bam', stats: 'stats/{sample}.json'}
      merged: {run: 'ran merged; cd "$all"; find . -type f | sort | xargs tail > "$out"', with: {all: aligned.bam}, out: merged.txt}
      counts: {sql: SELECT * FROM aligned.stats}
    "#;

fn pairs() -> Project {
    let project = Project::new(PAIRS);
    for name in ["a_R1", "a_R2", "b_R1", "b_R2", "c_R1", "c_R2"] {
        project.write(&format!("reads/{name}.fq"), &format!("{name}\n"));
    }
    project
}

#[test]
fn files_pair_by_their_axis_and_one_without_its_mate_is_named() {
    let project = pairs();
    assert_eq!(project.build(&[]), ["a", "b", "c", "merged"]);
    assert_eq!(project.read("bam/b.bam"), "b_R1\nb_R2\n");
    assert!(project.read("merged.txt").starts_with("==> ./a.bam <==\na_R1\na_R2\n"));
    assert_eq!(project.csv("counts", &[]), "sample,n\na,2\nb,2\nc,2\n");
    for (file, lacking) in [("reads/d_R1.fq", "r2"), ("reads/d_R2.fq", "r1")] {
        project.write(file, "d");
        project.ckb(&["build"]).exits(2).says(&format!("{file} has no mate: `{lacking}` has nothing for sample=d"));
        project.shell(&format!("rm {file}"));
    }
    project.shell("rm reads/a_*");
    assert_eq!(project.build(&[]), ["merged"]);
    assert_eq!(project.shell("ls bam stats | xargs"), "bam: b.bam c.bam stats: b.json c.json\n");
}

#[test]
fn a_failed_piece_blocks_its_gathers_and_not_its_siblings() {
    let project = pairs().with("reads/a_R1.fq", "bad");
    let output = project.ckb(&["build", "-k", "--json"]).exits(1).says("stage `aligned@a` failed");
    let states = Vec::from_iter(
        output.json()["stages"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| format!("{} {}", name_of(entry), entry["status"].as_str().unwrap())),
    );
    assert_eq!(states, ["aligned@a failed", "aligned@b ran", "aligned@c ran", "merged blocked", "counts blocked"]);
    project.ran();
    project.write("reads/a_R1.fq", "good");
    assert_eq!(project.build(&[]), ["a", "merged"]);
}

#[test]
fn a_piece_depends_on_other_files_that_it_reads_and_gets_no_other_piece_unseen() {
    let project = pairs().with("peek.sh", "cat reads/c_R1.fq \"$1\"");
    project.edit(
        "ckb.yaml",
        "  counts:",
        "  peek: {each: sample, run: 'ran peek; bash peek.sh \"$r2\" > $out', out: 'peek/{sample}'}\n  counts:",
    );
    assert_eq!(project.build(&["peek"]).len(), 3);
    project.write("reads/c_R1.fq", "new\n");
    assert_eq!(project.build(&["peek"]).len(), 3);
    assert_eq!(project.read("peek/a"), "new\na_R2\n");
    project.edit(
        "ckb.yaml",
        "  counts:",
        "  next: {each: sample, run: 'cat \"$peek\" pee$(echo k)/c > $out || :', out: 'next/{sample}'}\n  counts:",
    );
    project.ckb(&["build", "next@a"]).exits(1).says("peek/c is another piece of `peek`");
}

#[test]
fn a_function_gets_a_table_a_mapping_or_a_folder() {
    let project = Project::new(
        "
        params: {k: [2, 1], tag: [x]}
        stages:
          rows: {each: [k, tag], python: 'f.py:rows'}
          models: {each: k, python: 'f.py:models'}
          files: {each: k, run: 'echo $k > $out', out: 'files/{k}.dat'}
          by_tag: {each: tag, python: 'f.py:by_tag'}
          all: {python: 'f.py:all'}
        ",
    )
    .with_packages()
    .with(
        "f.py",
        "
        import pandas as pd
        class Model:
            def __init__(self, k): self.k = k
        def rows(k): return pd.DataFrame({'v': [k, k]})
        def models(k): return Model(k)
        def by_tag(rows: dict): return {str(k): len(table) for k, table in rows.items()}
        def all(rows, models, files, by_tag):
            names = sorted(path.name for path in files.iterdir())
            return [list(rows), rows.k.tolist(), [[k, model.k] for k, model in models.items()], names, by_tag.values.tolist()]
        ",
    );
    assert_eq!(
        project.value("all"),
        json!([["k", "tag", "v"], [1, 1, 2, 2], [[1, 1], [2, 2]], ["1.dat", "2.dat"], [["x", 2, 2]]])
    );
    let from_python = "import ckb, os\nprint({k: m.k for k, m in ckb.build('models').items()}, sorted(os.listdir(ckb.build('files'))))";
    assert_eq!(project.python_with_ckb(from_python).trim(), "{1: 1, 2: 2} ['1.dat', '2.dat']");
}

#[test]
fn folders_give_axes_and_a_source_has_only_the_combinations_that_exist() {
    let project = Project::new(
        "
        sources: {events: events, marks: 'marks/{year:int}/*.csv', plain: plain.csv}
        stages:
          both: {each: [year, kind], sql: 'SELECT sum(x) AS x FROM events'}
          yearly:
            each: year
            sql: SELECT (SELECT string_agg(kind, '' ORDER BY kind) FROM events) AS kinds, (SELECT count(*) FROM marks) AS marks, count(*) AS whole FROM plain
          last_two: {each: year, window: {both: 2}, sql: 'SELECT sum(x) AS x FROM both'}
        ",
    )
    .with("plain.csv", "year\n1\n2\n3\n")
    .with("events/_SUCCESS", "");
    for (position, path) in [
        "events/year=9/kind=a/p",
        "events/year=10/kind=a/p",
        "events/year=10/kind=b/p",
        "events/year=12/kind=b/p",
        "marks/9/a",
        "marks/9/b",
        "marks/10/a",
        "marks/12/a",
    ]
    .iter()
    .enumerate()
    {
        project.write(&format!("{path}.csv"), &format!("x\n{}\n", 1 << position));
    }
    project.build(&[]);
    assert_eq!(project.csv("both", &[]), "year,kind,x\n9,a,1\n10,a,2\n10,b,4\n12,b,8\n");
    assert_eq!(project.csv("yearly", &[]), "year,kinds,marks,whole\n9,a,2,3\n10,ab,1,3\n12,b,1,3\n");
    assert_eq!(project.csv("last_two", &[]), "year,x\n9,1\n10,7\n12,14\n");
    project.write("events/loose.csv", "x\n1\n");
    project.ckb(&["build"]).exits(2).says("events/loose.csv is in no folder year=…/kind=…");
}

#[test]
fn a_gather_copies_nothing_and_gc_takes_only_what_is_gone() {
    let project = days(4);
    let objects = || project.shell("find .ckb/objects -type f | wc -l").trim().parse::<usize>().unwrap();
    project.build(&["history"]);
    assert_eq!(objects(), 5);
    project.shell("rm logs/2026-01-04.csv");
    project.build(&["history"]);
    project.ckb(&["gc", "--older-than", "0s"]).ok();
    assert_eq!((objects(), built(&project, &["history"]).len()), (4, 0));
    project.ckb(&["gc", "--intermediates"]).ok();
    project.edit("logs/2026-01-01.csv", "a,1", "a,7");
    assert_eq!(built(&project, &["history"]), ["daily@01", "daily@02", "daily@03", "history"]);
}

#[test]
fn pieces_that_share_a_plan_give_what_each_query_gives_alone() {
    let files = ["k,x\na,1\nb,2\n", "k,x\nb,3\nc,4\nb,5\n", "k,x\na,1.5\n", "x,k,more\n7,c,1\n", "k,x\na,\nb,6\n"];
    let queries = [
        "SELECT count(*) AS n, sum(x) AS total, min(k) AS least FROM T",
        "SELECT k, name, x FROM T JOIN names USING (k) WHERE x > (SELECT min(x) FROM T) ORDER BY x LIMIT 1",
        "WITH RECURSIVE up AS (SELECT 1 AS i UNION ALL SELECT i + 1 FROM up WHERE i < 3) SELECT sum(i * x) AS s FROM up, T",
        "SELECT k, rank() OVER (ORDER BY x DESC) AS place, year(now()) > 2000 AS is_now FROM T ORDER BY place",
    ];
    let mut pipeline = json!({"sources": {"all": "in/{n:int}.csv", "names": "names.csv"}});
    for (number, query) in queries.iter().enumerate() {
        let on = |table: &str| query.replace(" T", &format!(" {table}"));
        pipeline["stages"][format!("q{number}")] = json!({"each": "n", "sql": on("\"all\"")});
        for file in 0..files.len() {
            pipeline["sources"][format!("f{file}")] = format!("in/{file}.csv").into();
            pipeline["stages"][format!("q{number}_{file}")] = json!({"sql": on(&format!("f{file}"))});
        }
    }
    let project = Project::new(&pipeline.to_string()).with("names.csv", "k,name\na,Ann\nb,Bo\nc,Cy\n");
    files.iter().enumerate().for_each(|(file, text)| project.write(&format!("in/{file}.csv"), text));
    project.build(&[]);
    for (number, file) in (0..queries.len()).flat_map(|number| (0..files.len()).map(move |file| (number, file))) {
        assert_eq!(project.csv(&format!("q{number}@{file}"), &[]), project.csv(&format!("q{number}_{file}"), &[]));
    }
    project.write("in/5.csv", "k,x\na,9223372036854775807\nb,1\n");
    project.write("in/6.csv", "k,x\na,9\n");
    project.ckb(&["build", "q0", "-k"]).exits(1).says("stage `q0@5` failed").says("integer overflow");
}
