//! Where a stage cannot be watched, it gets what analysis finds, and ckb says so.

use crate::project::{NOTHING, Output, Project};

const PIPELINE: &str = "stages: {s: {run: 'ran s; (cat a.txt; cat $(echo B | tr A-Z a-z) || :) > $out', out: s.txt}, p: {python: 'm.py:f'}}";

/// Runs its arguments under a filter that refuses further ones, as some containers do.
const REFUSE: &str = "
    import ctypes, os, platform, struct, sys
    number = {'x86_64': 317, 'aarch64': 277}[platform.machine()]
    steps = [(0x20, 0, 0, 0), (0x15, 0, 1, number), (0x06, 0, 0, 0x50001), (0x06, 0, 0, 0x7fff0000)]
    program = ctypes.create_string_buffer(b''.join(struct.pack('HBBI', *step) for step in steps))
    library = ctypes.CDLL(None)
    assert library.prctl(38, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0
    assert library.prctl(22, ctypes.c_ulong(2), struct.pack('HP', len(steps), ctypes.addressof(program))) == 0
    os.execvp(sys.argv[1], sys.argv[1:])
    ";

fn project() -> Project {
    Project::new(PIPELINE)
        .with("a.txt", "a")
        .with("b", "b")
        .with("m.py", "def f(): return open('a.txt').read()")
        .with("../refuse.py", REFUSE)
}

fn refused(project: &Project, command: &str) -> Output {
    Output::of(project.program("python3").args(["../refuse.py", "ckb", command]).spawn().unwrap()).ok()
}

#[test]
fn where_the_kernel_refuses_stages_run_as_before_and_ckb_says_so_once() {
    let project = project();
    refused(&project, "build").says("stages cannot be watched here: the kernel refused a seccomp filter");
    assert_eq!(project.read("s.txt"), "a");
    project.write("a.txt", "A");
    refused(&project, "build").never_says("watched");
    refused(&project, "status").never_says("watched");
    assert_eq!((project.ran().len(), project.read("s.txt"), project.value("p")), (2, "A".into(), "A".into()));
}

#[test]
fn a_result_that_was_not_watched_serves_until_a_watched_one_outranks_it() {
    let project = project();
    refused(&project, "build");
    assert_eq!((project.ran().len(), project.build(&[])), (1, vec![]));
    assert_eq!(project.ckb(&["why", "s", "--json"]).ok().json()["watched"], false);
    assert_eq!(project.ckb(&["status", "--json"]).ok().json()["unwatched"], 2);
    project.ckb(&["status"]).ok().says("ckb build --unwatched");
    project.shell("CKB_REMOTE=../remote ckb push");

    assert_eq!((project.build(&["--unwatched"]), project.read("s.txt")), (vec!["s".into()], "ab".into()));
    assert_eq!(project.build(&["--unwatched"]), NOTHING);
    refused(&project, "build").says("0 ran");
    project.write("b", "B");
    project.shell("CKB_REMOTE=../remote ckb build");
    assert_eq!(project.read("s.txt"), "aB");
}

#[test]
fn watch_false_turns_it_off_for_one_stage() {
    let project = project();
    project.edit("ckb.yaml", "out: s.txt", "out: s.txt, watch: false");
    project.ckb(&["build"]).ok().never_says("watched");
    assert_eq!((project.ran().len(), project.read("s.txt"), project.build(&["--unwatched"])), (1, "a".into(), vec![]));
}

#[test]
fn a_call_that_is_not_understood_leaves_the_stage_with_what_its_code_names() {
    let project = project();
    project.edit("ckb.yaml", "(cat a.txt;", "perl -e \"chroot q(/)\"; (true || cat a.txt;");
    project.ckb(&["build", "s"]).ok().says("`s` could not be watched throughout: it called chroot");
    assert_eq!((project.ran().len(), project.build(&["s"])), (1, vec![]));
    project.write("a.txt", "A");
    assert_eq!(project.status(&["s"]), ["s stale file a.txt changed"]);
}

#[test]
fn a_build_inside_a_watched_stage_works() {
    let project = Project::new("stages: {s: {run: 'cd inner; ckb build 2> /dev/null; cp r.txt $out', out: s.txt}}")
        .with("inner/ckb.yaml", "stages: {r: {run: 'cat a.txt > $out', out: r.txt}}");
    for text in ["1", "2"] {
        project.write("inner/a.txt", text);
        project.build(&[]);
        assert_eq!(project.read("s.txt"), text);
    }
}
