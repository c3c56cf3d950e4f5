//! A machine or an input that is out of the ordinary gives a right result or a clear error, and loses nothing.

use std::io::Write;

use crate::project::{NOTHING, Output, Project};

const COPY: &str = r#"
    sources: {data: data}
    stages:
      copy: {run: 'ran copy; cp -r "$data". "$out"'}
      count: {run: 'ran count; find "$copy" -type f | wc -l > "$out"', out: count.txt}
    "#;

fn project() -> Project {
    Project::new(COPY).with("data/a", "1")
}

/// With a cap on time. A script that is stopped by it exits with 124.
fn script(project: &Project, text: &str) -> Output {
    Output::of(project.program("timeout").args(["170", "bash", "-c", text]).spawn().unwrap()).never_says("panicked")
}

/// Root may read and write anything, so there it runs as another user.
fn without_privilege(project: &Project, command: &str) -> Output {
    let prefix = if rustix::process::geteuid().is_root() { "unshare --map-user=1000 --map-group=1000" } else { "" };
    script(project, &format!("{prefix} {command}"))
}

#[test]
fn a_full_disk_fails_the_stage_and_keeps_the_earlier_result() {
    let project = Project::new(
        "params: {n: 10}\nstages:\n  bytes: {run: 'head -c $n /dev/urandom > $out', out: bytes}\n  \
         rows: {sql: 'SELECT random() FROM range($n)'}",
    );
    if script(&project, "unshare --map-root-user --mount true").code != Some(0) {
        return writeln!(std::io::stderr(), "NOT RUN: the test of a full disk needs user namespaces").unwrap();
    }
    project.write(
        "../steps",
        "
        mkdir ../small; mount -t tmpfs -o size=2m none ../small; export CKB_CACHE_DIR=$PWD/../small/cache
        ckb build; cp bytes ../first
        sed -i 's/n: 10/n: 3000000/' ckb.yaml
        for stage in bytes rows; do ckb build $stage 2> ../said && exit 9; grep -q 'No space left' ../said; done
        cmp bytes ../first
        cat /dev/zero > ../small/filler || true
        ckb build -p n=11 2> ../said && exit 9; grep -q -i 'no space left\\|disk is full' ../said || { cat ../said; exit 8; }
        rm ../small/filler; sed -i 's/n: 3000000/n: 10/' ckb.yaml
        ckb status --check; ckb build -p n=11; ckb verify; cmp bytes ../first",
    );
    script(&project, "unshare --map-root-user --mount bash -ex ../steps").ok();
}

#[test]
fn a_cache_that_cannot_be_written_still_serves() {
    let project = project();
    project.build(&[]);
    project.shell("chmod -R a-w .ckb");
    assert_eq!(without_privilege(&project, "ckb show count").ok().stdout.trim(), "1");
    without_privilege(&project, "ckb build").ok();
    project.write("data/b", "2");
    without_privilege(&project, "ckb status").ok();
    without_privilege(&project, "ckb build").exits(1).says(".ckb/").says("Permission denied");
    assert_eq!(project.ran(), NOTHING);
    project.shell("chmod -R u+w .ckb");
}

#[test]
fn few_open_files_are_enough_for_many_files_and_stages() {
    let project = project();
    (0..400).for_each(|n| project.write(&format!("data/{n}.csv"), "x\n1\n"));
    let more = String::from_iter((0..150).map(|n| format!("  s{n}: {{run: 'echo {n} > $out/n'}}\n")));
    project.edit(
        "ckb.yaml",
        "stages:\n",
        &format!("stages:\n  rows: {{sql: SELECT count(*) AS n FROM tables}}\n{more}"),
    );
    project.edit("ckb.yaml", "{data: data}", "{data: data, tables: 'data/*.csv'}");
    script(&project, "ulimit -n 40; ckb build -j2").ok();
    assert_eq!((project.read("count.txt").trim(), project.csv("rows", &[]).as_str()), ("401", "n\n400\n"));
    script(&project, "ulimit -n 12; ckb build --force copy").exits(1).says("Too many open files");
    assert_eq!(project.read("count.txt").trim(), "401");
}

#[test]
fn a_low_soft_limit_on_open_files_does_not_limit_the_jobs() {
    let stages = String::from_iter((0..40).map(|n| format!("  s{n}: {{run: 'ran s{n}; sleep 1; echo > $out/n'}}\n")));
    let project = Project::new(&format!("stages:\n{stages}"));
    script(&project, "ulimit -Sn 32; ckb build -j40").ok();
    assert_eq!(project.ran().len(), 40);
}

#[test]
fn a_clock_that_is_set_back_hides_no_edit() {
    let project = project().with_env("NO_FAKE_STAT", "1").with_env("DONT_FAKE_MONOTONIC", "1");
    project.build(&[]);
    for text in ["2", "3"] {
        project.shell(&format!("touch -r data/a ../then; printf {text} > data/a; touch -r ../then data/a"));
        script(&project, "faketime '-1 year' ckb build").ok().says("source data changed");
        assert_eq!(project.read("out/copy/a"), text);
    }
    project.ran();
    script(&project, "faketime '-1 year' ckb gc").ok();
    assert_eq!(project.build(&[]), NOTHING);
}

#[test]
fn the_cache_may_be_on_another_file_system() {
    let elsewhere = tempfile::tempdir_in("/dev/shm").unwrap();
    let project = project().with_env("CKB_CACHE_DIR", elsewhere.path().to_str().unwrap());
    assert_eq!(project.shell("stat -c %d . $CKB_CACHE_DIR | uniq | wc -l").trim(), "2");
    for (text, ran) in [("1", 2), ("2", 1), ("1", 0)] {
        project.write("data/a", text);
        assert_eq!((project.build(&[]).len(), project.read("out/copy/a")), (ran, text.into()));
    }
}

#[test]
fn a_source_that_cannot_be_read_is_named() {
    for (trouble, error) in [
        ("chmod 0 data/a", "data/a`: Permission denied"),
        ("mkdir -m 0 data/closed", "data/closed`: Permission denied"),
        ("ln -s . data/loop", "data/loop is a link to a folder that holds it"),
        ("mkfifo data/pipe", "data/pipe is not a file, a folder or a link"),
        ("rm -r data; ln -s data data", "Too many levels of symbolic links"),
    ] {
        let project = project();
        project.build(&[]);
        project.shell(trouble);
        without_privilege(&project, "ckb build").exits(1).says(error);
        assert_eq!((project.ran(), project.read("count.txt").trim()), (vec![], "1"), "{trouble}");
        project.shell("chmod -R u+rwx .");
    }
}

#[test]
fn a_name_that_is_not_utf8_is_kept_and_shared() {
    let project = project().with_env("CKB_REMOTE", "../remote");
    project
        .shell("echo 2 > data/$'caf\\xe9'; ckb build --push; mv data/$'caf\\xe9' data/$'caf\\xe8'; ckb build --push");
    assert_eq!(project.ran(), ["copy", "copy", "count", "count"]);
    assert_eq!(
        project.shell("rm -r .ckb out; ckb build copy; ckb show copy > /dev/null; cat out/copy/$'caf\\xe8'"),
        "2\n"
    );
    assert_eq!(project.ran(), NOTHING);
}

#[test]
fn a_stage_may_print_gigabytes() {
    let project = Project::new("stages: {loud: {run: 'head -c 2G /dev/zero; echo; echo last words'}}");
    project.python(
        "
        import resource, subprocess
        subprocess.run(['ckb', 'build'], stderr=subprocess.DEVNULL, check=True)
        assert resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss < 200_000",
    );
    let kept = project.ckb(&["log", "loud", "--output"]).ok().stdout;
    assert!(kept.len() <= 64 << 10 && kept.ends_with("last words\n"));
}

#[test]
fn input_past_a_limit_is_refused_within_a_cap_on_memory_and_time() {
    let stage = |kind: &str, code: &str| {
        format!("write('ckb.yaml', 'sources: {{t: t.csv}}\\nstages: {{s: {{{kind}: \"{code}\"}}}}')")
    };
    let [query, function, table] = [stage("sql", "q.sql"), stage("python", "f.py:f"), stage("sql", "SELECT * FROM t")];
    let doubling = "write('ckb.yaml', 'params:\\n  a0: &a0 [x]\\n' + ''.join(f'  a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\\n' for n in range(60)))";
    for (making, code, error) in [
        ("open('ckb.yaml', 'w').truncate(1 << 30)".to_owned(), 2, "at most 64 MiB"),
        ("write('ckb.yaml', 'params: ' + '[' * 10**6)".into(), 2, "nests more than 128 deep"),
        ("write('ckb.yaml', 'params:\\n  a:\\n    ' + '- ' * 10**5 + 'x')".into(), 2, "nests more than 128 deep"),
        (doubling.into(), 2, "its aliases"),
        (
            "write('ckb.yaml', 'params: {a: &a ' + 'x' * 10**6 + ', b: [' + '*a, ' * 10**5 + ']}')".into(),
            2,
            "its aliases",
        ),
        (
            format!("{query}; write('q.sql', 'SELECT ' + '(' * 10**5 + '1' + ')' * 10**5)"),
            2,
            "nests more than 200 deep",
        ),
        (format!("{query}; write('q.sql', 'SELECT 1' + ' + 1' * 10**5)"), 2, "more than 5000 operators"),
        (format!("{query}; write('q.sql', 'SELECT 1' + ' UNION SELECT 1' * 10**4)"), 2, "more than 5000 operators"),
        (format!("{query}; write('q.sql', 'SELECT 1' + ', 1' * 10**7)"), 2, "over 4 MiB"),
        (
            format!("{function}; write('f.py', 'def f(): return ' + '[' * 10**5 + ']' * 10**5)"),
            2,
            "nests more than 5000 deep",
        ),
        (format!("{function}; write('f.py', 'def f(): return 1' + ' + 1' * 10**5)"), 2, "nests more than 5000 deep"),
        (format!("{table}; write('t.csv', 'a\\n\"' + 'x' * 10**8)"), 1, "t.csv:2: this row is over 64 MiB"),
        (
            format!("{table}; open('t.csv', 'wb').write(__import__('zstandard').compress(b'0' * 2**26) * 1000)"),
            1,
            "expands to over 1 GiB",
        ),
    ] {
        let project = Project::new("").with("t.csv", "a\n1\n");
        project.python(&format!("def write(path, text): open(path, 'w').write(text)\n{making}"));
        script(&project, "ulimit -v 4000000 -t 60; ckb build").exits(code).says(error);
    }
}

#[test]
fn input_far_beyond_real_use_but_within_the_limits_is_built() {
    let chain = Vec::from_iter((0..1000).map(|n| format!("a = {n}"))).join(" OR ");
    let query = format!("SELECT {}a{} AS x FROM t WHERE {chain}", "(".repeat(60), " + 1)".repeat(60));
    let project = Project::new("sources: {t: t.csv}\nstages: {s: {sql: q.sql}}").with("q.sql", &query);
    project.write("t.csv", &format!("a,b\n1,{}\n", "x".repeat(20 << 20)));
    script(&project, "ckb build").ok();
    assert_eq!(project.csv("s", &[]), "x\n61\n");
}

#[test]
fn json_may_nest_up_to_its_limit() {
    let project = Project::new("sources: {j: j.jsonl}\nstages: {s: {sql: SELECT * FROM j}}");
    let nested = |levels: usize| format!("{}1{}", "{\"a\":".repeat(levels), "}".repeat(levels));
    project.write("j.jsonl", &nested(59));
    project.build(&[]);
    project.write("j.jsonl", &nested(62));
    project.ckb(&["build"]).exits(1).says("nests more than 60 deep");
}

#[cfg(target_os = "linux")]
#[test]
fn a_touched_file_is_the_only_one_read() {
    let project = Project::new("sources: {data: data}\nstages: {s: {run: 'ls $data > $out', out: list}}");
    project.shell(
        "mkdir data; for n in 1 2 3 4 5 6; do head -c 3000000 /dev/urandom > data/$n; done; sleep 0.1; ckb build",
    );
    // A shell's count has the bytes that its children read.
    let megabytes = |edit: &str| {
        let count = project.shell(&format!("{edit}; sleep 0.1; ckb status --check >&2; grep rchar /proc/$$/io; :"));
        count.trim_start_matches("rchar:").trim().parse::<u64>().unwrap() / 1_000_000
    };
    assert_eq!([megabytes(":"), megabytes("touch data/4"), megabytes(":")], [0, 3, 0]);
}
