//! `ckb shell` and `ckb build --debug`.

use crate::project::Project;

fn project() -> Project {
    Project::new(
        "
        params: {n: 1}
        stages:
          a: {run: 'echo $n$n > $out', out: a.txt}
          function: {python: 'm.py:f'}
          command: {run: 'python3 m.py $n $a > /dev/tty'}
        ",
    )
    .with("notes", "from the project\n")
    .with(
        "m.py",
        "
        def f(a, n):
            secret = n + 40
            if n == 1:
                breakpoint()
            return secret / (n - 2)
        if __name__ == '__main__':
            import sys
            f(None, int(sys.argv[1]))
        ",
    )
}

/// Types `keys` into a real terminal, and returns all that it showed.
fn on_terminal(project: &Project, command: &str, keys: &str) -> String {
    project.python(&format!(
        "
        import os, pty, sys
        child, terminal = pty.fork()
        if child == 0:
            os.execvp('sh', ['sh', '-c', {command:?} + '; echo code $?'])
        os.write(terminal, {keys:?}.encode())
        try:
            while shown := os.read(terminal, 1000):
                sys.stdout.buffer.write(shown)
        except OSError:
            pass
        "
    ))
}

#[test]
fn a_shell_has_the_stages_inputs_its_variables_and_the_project_and_keeps_nothing() {
    let project = project().with_env("SHELL", "/bin/sh");
    assert_eq!(
        project.shell("echo 'cat \"$a\" notes; echo $n $out; echo x > notes' | ckb shell function -p n=5"),
        "55\nfrom the project\n5 out/function\n"
    );
    assert!(on_terminal(&project, "ckb shell command", "cat $a\nexit\n").contains("11\r\n"));
    assert_eq!(
        (project.read("notes"), &project.status(&["function"])[1]),
        ("from the project\n".into(), &"function stale never built".into())
    );
}

#[test]
fn under_debug_a_breakpoint_and_an_exception_open_pdb_and_nothing_is_recorded() {
    let project = project();
    project.ckb(&["build", "function"]).exits(1).says("only under `ckb build STAGE --debug`");
    for stage in ["function", "command"] {
        let shown = on_terminal(&project, &format!("ckb build {stage} --debug"), "p secret * 2\nc\n");
        assert!(shown.contains("82") && shown.contains("code 0"), "{shown}");
        let shown = on_terminal(&project, &format!("ckb build {stage} --debug -p n=2"), "p secret * 2\nq\n");
        assert!(shown.contains("ZeroDivisionError") && shown.contains("84") && shown.contains("code 1"), "{shown}");
        assert_eq!(project.status(&[stage])[1], format!("{stage} stale never built"));
    }
    project.ckb(&["build", "--debug"]).exits(2).says("--debug takes one stage");
}
