//! A cache that a team shares: one suite on each kind of store, and what can go wrong on the way.

use std::sync::atomic::Ordering;

use crate::commands::on_a_terminal;
use crate::project::{NOTHING, Output, Project};
use crate::remotes::{Relay, Remote, SECRET};

const CHAIN: &str = r#"
    sources: {seed: seed.txt}
    stages:
      a: {run: 'ran a; (cat "$seed"; echo a) > "$out"', out: out/a.txt}
      b: {run: 'ran b; (cat "$a"; echo b) > "$out"', out: out/b.txt}
      c: {run: 'ran c; (cat "$b"; echo c) > "$out"', out: out/c.txt}
    "#;

/// Large enough to go up in parts, with a program, a link and an empty folder.
const TREE: &str = r#"
    stages:
      tree:
        run: ran tree; cd "$out"; seq 2500000 > 'big#1 %41'; mkdir empty; echo true > tool; chmod +x tool; ln -s tool link
    "#;

fn clone_of(pipeline: &str, remote: &Remote) -> Project {
    remote.client(pipeline).with("seed.txt", "seed\n").with_env("CKB_REMOTE", &remote.url)
}

/// Where a remote keeps the file that a stage made.
fn file_of(project: &Project, stage: &str) -> String {
    let digest = project.cached_path(stage).file_stem().unwrap().to_str().unwrap().to_owned();
    format!("v1/files/{}/{digest}", &digest[..2])
}

fn conforms(mut remote: Remote) {
    let first = clone_of(CHAIN, &remote);
    assert_eq!(first.build(&[]), ["a", "b", "c"]);
    let racers = [first.spawn(&["push"]), first.spawn(&["push"])];
    racers.into_iter().for_each(|racer| drop(Output::of(racer).ok()));
    first.ckb(&["push"]).ok().says("pushed 0 files").says("0 records");

    let second = clone_of(CHAIN, &remote);
    assert_eq!(second.status(&[]), ["a fresh", "b fresh", "c fresh"]);
    assert_eq!(second.build(&[]), NOTHING);
    assert_eq!(second.read("out/c.txt"), "seed\na\nb\nc\n");
    assert!(!second.exists("out/a.txt") && !second.exists("out/b.txt"));

    for damage in [None, Some(&b"seed\na\nb\nX\n"[..]), Some(b"short")] {
        remote.set(&file_of(&first, "c"), damage);
        let mender = clone_of(CHAIN, &remote);
        assert_eq!(mender.build(&["--push"]), ["c"], "{damage:?}");
        let later = clone_of(CHAIN, &remote);
        assert_eq!(later.build(&[]), NOTHING, "{damage:?}");
        assert_eq!([mender.read("out/c.txt"), later.read("out/c.txt")], ["seed\na\nb\nc\n"; 2]);
    }

    remote.set(&file_of(&first, "c"), Some(b"seed\na\nb\nX\n"));
    assert_eq!(clone_of(CHAIN, &remote).build(&[]), ["c"]);
    first.ckb(&["push"]).ok().says("pushed 1 file");
    first.ckb(&["push"]).ok().says("pushed 0 files");
    assert_eq!(clone_of(CHAIN, &remote).build(&[]), NOTHING);

    let (grower, taker) = (clone_of(TREE, &remote), clone_of(TREE, &remote));
    assert_eq!((grower.build(&["--push"]), taker.build(&[])), (vec!["tree".to_owned()], vec![]));
    let look = "cd out/tree; test -x tool -a -d empty -a -L link; cksum big*";
    assert_eq!(taker.shell(look), grower.shell(look));

    let traveller = clone_of(CHAIN, &remote);
    traveller.ckb(&["pull"]).ok().says("pulled 3 results");
    remote.stop();
    let traveller = traveller.with_env("CKB_REMOTE", "");
    traveller.edit("ckb.yaml", "echo b)", "echo B)");
    assert_eq!(traveller.build(&[]), ["b", "c"]);

    if remote.port != 0 {
        let stranded = clone_of(CHAIN, &remote);
        let built = stranded.ckb(&["build"]).ok();
        assert_eq!(built.stderr.matches("going on without the shared cache").count(), 1, "{}", built.stderr);
        assert_eq!(stranded.ran(), ["a", "b", "c"]);
        stranded.ckb(&["push"]).exits(1).says(&remote.url).never_says(SECRET);
        clone_of(CHAIN, &remote).ckb(&["pull"]).exits(1).says(&remote.url);
    }
}

#[test]
fn a_folder_conforms() {
    conforms(Remote::folder());
}

#[test]
fn s3_conforms() {
    conforms(Remote::s3());
}

#[test]
fn hdfs_conforms() {
    conforms(Remote::hdfs());
}

#[test]
fn only_what_is_needed_is_downloaded() {
    let remote = Remote::s3();
    let (first, second) = (clone_of(CHAIN, &remote), clone_of(CHAIN, &remote));
    let uploads = remote.requests_during(|| drop(first.build(&["--push"])));
    let uploads: Vec<bool> =
        uploads.iter().filter(|line| line.contains("PUT ")).map(|line| line.contains("/records/")).collect();
    assert_eq!(uploads, [false, false, false, true, true, true]);
    let downloads = |stage: &str, ran: &[&str]| {
        let mut requests = remote.requests_during(|| assert_eq!(second.build(&[]), ran));
        requests.retain(|line| line.contains("GET /team/shared/v1/files/"));
        assert!(requests.len() == 1 && requests[0].contains(&file_of(&first, stage)), "{requests:?}");
    };
    downloads("c", &[]);
    assert_eq!(remote.requests_during(|| drop((second.build(&[]), second.status(&[])))), NOTHING);
    second.edit("ckb.yaml", "echo c)", "echo C)");
    downloads("b", &["c"]);
}

#[test]
fn a_server_that_refuses_or_stops_gives_a_right_result_or_a_clear_error() {
    let remote = Remote::s3();
    let relay = Relay::before(remote.port);
    let client = || clone_of(TREE, &remote).with_env("AWS_ENDPOINT_URL", &relay.endpoint);
    let first = client();
    first.build(&[]);
    relay.allowance.store(9 << 20, Ordering::SeqCst);
    first.ckb(&["push"]).exits(1).says("s3://team/shared cannot be used");
    relay.allowance.store(usize::MAX, Ordering::SeqCst);
    assert_eq!(client().status(&[]), ["tree stale never built"]);

    relay.refusals.store(3, Ordering::SeqCst);
    first.ckb(&["push"]).ok();
    relay.refusals.store(3, Ordering::SeqCst);
    assert_eq!(client().build(&[]), NOTHING);

    relay.allowance.store(9 << 20, Ordering::SeqCst);
    let cut_off = client();
    cut_off.ckb(&["build"]).ok().says("going on without the shared cache");
    assert_eq!(cut_off.ran(), ["tree"]);
    assert_eq!(cut_off.shell("cksum out/tree/big*"), first.shell("cksum out/tree/big*"));

    relay.refusals.store(usize::MAX, Ordering::SeqCst);
    client().ckb(&["pull"]).exits(1).says("503");
}

#[test]
fn credentials_come_from_a_profile_and_never_from_the_machine_unasked() {
    let remote = Remote::s3();
    let mut project = clone_of(CHAIN, &remote).with_env("AWS_SHARED_CREDENTIALS_FILE", "../credentials");
    project.env.retain(|(name, _)| !name.contains("ACCESS_KEY"));
    let requests =
        remote.requests_during(|| drop(project.ckb(&["build", "--push"]).exits(1).says("no AWS credentials")));
    assert_eq!(requests, NOTHING);
    project
        .write("../credentials", &format!("[work]\naws_access_key_id = dummy-id\naws_secret_access_key = {SECRET}\n"));
    let project = project.with_env("AWS_PROFILE", "work");
    project.ckb(&["push"]).ok().says("pushed 3 files");
    project.shell(&format!("if grep -r {SECRET} .ckb; then exit 1; fi"));
}

#[test]
fn a_sweep_and_a_checkpoint_use_what_a_colleague_pushed() {
    let remote = Remote::folder();
    let pipeline = format!(
        "remote: {}\nparams: {{n: 1}}\nstages:\n  s: {{run: 'ran s; echo $n > \"$out\"', out: s.json}}",
        remote.url
    );
    let script = "
        import pandas as pd
        def load():
            RAN(load)
            return pd.read_csv(''.join(['da', 'ta']))
        print(ckb.checkpoint(load, 'kept').x.sum())
        ";
    for (data, sum, ran) in
        [("x\n1\n2\n", "3\n", &["load", "s", "s"][..]), ("x\n1\n2\n", "3\n", &[]), ("x\n5\n", "5\n", &["load"])]
    {
        let project = remote.client(&pipeline).with("data", data);
        assert_eq!(project.python_with_ckb(script), sum);
        project.ckb(&["sweep", "s", "--grid", "n=1,2", "--push"]).ok();
        project.ckb(&["push"]).ok();
        assert_eq!(project.ran(), ran);
    }
}

#[test]
fn push_needs_a_remote_and_a_built_target() {
    let project = Project::new(CHAIN).with("seed.txt", "");
    project.ckb(&["build", "--push"]).exits(2).says("there is no shared cache");
    assert_eq!(project.ran(), NOTHING);
    let project = project.with_env("CKB_REMOTE", "../shared");
    project.ckb(&["push"]).exits(1).says("not built, and so not pushed: c");
    project.with_env("CKB_REMOTE", "ftp://localhost/x").ckb(&["status"]).exits(2).says("cannot use ftp://");
}

#[test]
fn only_a_new_run_with_its_bytes_replaces_a_shared_record() {
    let dice = r#"
        stages:
          dice: {run: 'od -N16 -x /dev/urandom > "$out"', out: dice.txt}
          last: {run: 'cat "$dice" > "$out"; echo . >> "$out"', out: last.txt}
        "#;
    let remote = Remote::folder();
    let [author, reader, loner, newcomer] = [(); 4].map(|()| clone_of(dice, &remote));
    loner.shell("CKB_REMOTE= ckb build; ckb gc --intermediates");
    author.build(&["--push"]);
    reader.build(&["dice"]);
    author.build(&["--force", "dice", "--push"]);
    reader.ckb(&["push"]).ok();
    loner.ckb(&["push"]).ok();
    newcomer.build(&["dice"]);
    assert_eq!(newcomer.read("dice.txt"), author.read("dice.txt"));
}

#[test]
fn a_share_that_is_not_there_is_reported() {
    let project = Project::new(CHAIN).with("seed.txt", "").with_env("CKB_REMOTE", "../unmounted/cache");
    project.ckb(&["build", "--push"]).exits(1).says("there is no folder");
    assert!(!project.exists("../unmounted"));
    project.with_env("CKB_REMOTE", "s3:/team").ckb(&["push"]).exits(2).says("is not a URL");
}

#[test]
fn checkpoints_in_a_loop_are_pushed_and_can_be_pulled_with_no_script() {
    let remote = Remote::folder();
    let script = "
        import os, pandas as pd
        for day in os.environ['DAYS']:
            table = ckb.checkpoint(lambda: RAN(day) and pd.DataFrame({'x': [int(day) + 0]}))
            print(table.x[0], end='')
        ";
    let clone = |days: &str| {
        let project = remote.client("").with_env("CKB_REMOTE", &remote.url).with_env("DAYS", days);
        project.shell("rm ckb.yaml");
        project
    };
    let author = clone("12");
    author.python_with_ckb(&script.replace("+ 0", "+ 5"));
    author.python_with_ckb(script);
    let author = author.with_env("DAYS", "34");
    author.python_with_ckb(script);
    author.ran();
    assert_eq!(author.ckb(&["push", "--json"]).ok().json()["records"], 4);
    assert_eq!((clone("1234").python_with_ckb(script), author.ran()), ("1234".into(), vec![]));

    let traveller = clone("1234");
    traveller.ckb(&["pull"]).ok().says("pulled 4 results");
    assert_eq!((traveller.with_env("CKB_REMOTE", "").python_with_ckb(script), author.ran()), ("1234".into(), vec![]));
    let other = clone_of(CHAIN, &remote);
    other.ckb(&["pull"]).ok().says("pulled 0 results");
    other.ckb(&["pull", "table"]).ok().says("pulled 4 results");
}

#[test]
fn a_terminal_shows_the_progress_of_transfers() {
    let remote = Remote::s3();
    let first = clone_of(TREE, &remote);
    first.build(&[]);
    let screens = [on_a_terminal(&first, "push"), on_a_terminal(&clone_of(TREE, &remote), "pull")];
    for (screen, verb) in screens.iter().zip(["uploading ", "downloading "]) {
        assert!(screen.contains(verb) && screen.contains(" of 18.89 MB"), "{screen:?}");
    }
}

#[test]
fn the_machines_role_is_used_when_asked_for() {
    let remote = Remote::s3();
    let mut project = clone_of(CHAIN, &remote);
    project.env.retain(|(name, _)| !name.contains("ACCESS_KEY"));
    project.python(&format!(
        "
        import http.server, json, os, subprocess, threading
        asked = []
        class Metadata(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                asked.append(self.path)
                keys = dict(AccessKeyId='dummy-id', SecretAccessKey='{SECRET}', Token='dummy', Expiration='2999-01-01T00:00:00Z')
                self.send_response(200)
                self.end_headers()
                self.wfile.write(json.dumps(keys).encode() if self.path.endswith('/role') else b'role')
            do_PUT = do_GET
        server = http.server.HTTPServer(('127.0.0.1', 0), Metadata)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        os.environ['AWS_METADATA_ENDPOINT'] = f'http://127.0.0.1:{{server.server_port}}'
        assert subprocess.run(['ckb', 'build', '--push']).returncode == 1 and not asked
        subprocess.run(['ckb', 'push'], env=dict(os.environ, CKB_AWS_INSTANCE_ROLE='1'), check=True)
        assert asked[-1] == '/latest/meta-data/iam/security-credentials/role', asked"
    ));
    assert_eq!(clone_of(CHAIN, &remote).status(&[]), ["a fresh", "b fresh", "c fresh"]);
}
