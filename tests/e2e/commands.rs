//! The commands, as they look.

use serde_json::json;

use crate::project::{Output, Project};

/// Each line's output, stdout after stderr, without what differs from run to run.
pub fn transcript(project: &Project, lines: &[&str]) -> String {
    let mut text = String::new();
    for line in lines {
        let output = Output::of(project.program("bash").args(["-c", line]).spawn().unwrap());
        let code = output.code.filter(|code| *code != 0).map(|code| format!("[exit {code}]\n")).unwrap_or_default();
        text += &format!("$ {line}\n{}{}{code}\n", output.stderr, output.stdout);
    }
    text.replace(project.root.to_str().unwrap(), "[project]")
}

pub const VARYING: [(&str, &str); 3] = [
    (r" +[\d.]+s\b", " [time]"),
    (r"from \[time\] to \[time\]", "about [time]"),
    (r"(\b[0-9a-f]{2}/)?[0-9a-f]{64}", "[digest]"),
];

#[test]
fn a_first_session() {
    let project = Project::new("");
    project.shell("rm ckb.yaml");
    let lines = [
        "ckb init",
        "ckb init",
        "ckb status --check",
        "ckb show by_region",
        "ckb build -j1 by_region",
        "cd data && ckb build ../out/line_count.txt",
        "ckb status --check",
        "ckb show by_region",
        "ckb show sales --limit 2",
        "ckb show by_region --format csv",
        "ckb show by_region --format jsonl --limit 1",
        "ckb show line_count | tr -d ' '",
        "ckb status -p min_amount=100",
        "ckb build by_region -p min_amount=100",
        "ckb path by_region",
        "ckb path by_region --json",
    ];
    insta::with_settings!({filters => VARYING}, { insta::assert_snapshot!(transcript(&project, &lines)) });
}

#[test]
fn build_json_gives_each_targets_kind_path_digest_and_value() {
    let project = Project::new(
        r#"
        stages:
          metrics: {run: 'echo "{\"r2\": 0.5, \"p\": NaN, \"s\": \"NaN\"}" > $out', out: metrics.json}
          table: {sql: SELECT 1}
          parts: {run: 'cp $table $out/part-0.parquet'}
          files: {run: 'printf "" > $out', out: empty.txt}
        "#,
    );
    let targets = project.ckb(&["build", "--json"]).ok().json()["targets"].clone();
    assert_eq!(
        [&targets["metrics"]["kind"], &targets["parts"]["kind"], &targets["files"]["kind"]],
        ["value", "table", "files"]
    );
    assert_eq!(targets["metrics"]["value"], json!({"r2": 0.5, "p": null, "s": "NaN"}));
    assert_eq!(targets["files"]["digest"], "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262");
    assert_eq!(targets["files"]["path"], project.cached_path("files").to_str().unwrap());
}

#[test]
fn every_command_has_help_with_examples() {
    let project = Project::new("");
    let help = project.ckb(&["--help"]).ok().stdout;
    let commands = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names: Vec<&str> =
        commands.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help").collect();
    assert!(names.len() >= 6, "{help}");
    for name in names {
        assert!(project.ckb(&[name, "--help"]).ok().stdout.contains("Examples:\n"), "{name}");
    }
}

#[test]
fn bash_completes_commands() {
    let script =
        "source <(ckb completions bash); COMP_WORDS=(ckb sta); COMP_CWORD=1; _ckb ckb sta ckb; echo ${COMPREPLY[@]}";
    assert_eq!(Project::new("").shell(script), "status\n");
}

#[test]
fn a_closed_pipe_ends_ckb_quietly() {
    let project = Project::new("stages: {many: {sql: 'SELECT * FROM range(200000)'}}");
    project.build(&[]);
    for format in ["csv", "jsonl", "table --limit 200000"] {
        let script = format!(
            "set -o pipefail; ckb show many --format {format} 2> ../errors | head -c 1 > /dev/null; cat ../errors"
        );
        assert_eq!(project.shell(&script), "");
    }
}

/// What a terminal is sent while `arguments` run in it.
pub fn on_a_terminal(project: &Project, arguments: &str) -> String {
    project.python(&format!(
        "
        import fcntl, os, pty, struct, sys, termios
        pid, terminal = pty.fork()
        if pid == 0:
            fcntl.ioctl(0, termios.TIOCSWINSZ, struct.pack('HHHH', 24, 100, 0, 0))
            os.execvpe('ckb', 'ckb {arguments}'.split(), dict(os.environ, TERM='xterm'))
        try:
            while data := os.read(terminal, 4096):
                sys.stdout.buffer.write(data)
        except OSError:
            pass"
    ))
}

#[test]
fn a_terminal_gets_live_progress_colour_and_a_preview() {
    let project = Project::new(
        "stages: {slow: {run: 'sleep 0.5; printf \"x\\n41\\n\" > $out', out: a.csv}, q: {sql: SELECT x + 1 AS answer FROM slow}}",
    );
    let screen = on_a_terminal(&project, "build");
    for expected in ["0/2", "\u{1b}[2K", "\u{1b}[32mran", "answer", "42"] {
        assert!(screen.contains(expected), "no {expected:?} in {screen:?}");
    }
    project.ckb(&["build", "--force", "slow"]).ok().never_says("\u{1b}").never_says("answer");
    assert!(!on_a_terminal(&project.with_env("NO_COLOR", "1"), "status").contains('\u{1b}'));
}

#[test]
fn a_stage_that_asks_the_terminal_fails_and_does_not_hang() {
    let project = Project::new("stages: {s: {run: 'read answer < /dev/tty'}}");
    assert!(on_a_terminal(&project, "build").contains("/dev/tty: "));
}

#[test]
fn log_lists_past_runs_and_keeps_their_output() {
    let project = Project::new(
        "params: {n: 1}\nstages: {s: {run: 'echo n is $n; echo \"{\\\"half\\\": $((6 / n))}\" > $out', out: s.json}}",
    );
    let lines = [
        "ckb build 2> /dev/null; ckb build -p n=0 2> /dev/null",
        "ckb log | cut -c 22-",
        "ckb log s --output | head -1",
        "ckb log t",
    ];
    insta::with_settings!({filters => VARYING}, { insta::assert_snapshot!(transcript(&project, &lines)) });
    let first = &project.ckb(&["log", "--json"]).ok().json()["runs"][1];
    assert_eq!([&first["params"], &first["metrics"]], [&json!({"n": 1}), &json!({"half": 6})]);
}

#[test]
fn the_reference_is_what_the_commands_print() {
    let project = Project::new("");
    let help = |command: &str| project.shell(&format!("COLUMNS=100 ckb {command} --help | sed 's/ *$//'"));
    let top = help("");
    let commands = top.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = commands.filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next());
    let sections =
        names.filter(|name| *name != "help").map(|name| format!("\n## ckb {name}\n\n```text\n{}```\n", help(name)));
    let introduction = "This page is the output of `--help`. `INSTA_UPDATE=always tests/run` writes it again.";
    let page = format!("# Command reference\n\n{introduction}\n\n```text\n{top}```\n{}", String::from_iter(sections));
    let path = crate::project::repository().join("docs/reference.md");
    if std::env::var("INSTA_UPDATE").is_ok_and(|update| update == "always") {
        fs_err::write(&path, &page).unwrap();
    }
    assert_eq!(fs_err::read_to_string(path).unwrap(), page);
}
