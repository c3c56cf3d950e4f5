//! Python stages share a warm parent, and nothing else.

use std::collections::BTreeSet;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::concurrency::is_running;
use crate::project::{Output, Project, wait_until};

fn project(code: &str) -> Project {
    Project::new("params: {n: 0}\nstages: {s: {python: 'src/a.py:s'}}").with("src/a.py", code).with_packages()
}

fn values(project: &Project, arguments: &[&str]) -> Vec<Value> {
    let output = project.ckb(&[&["sweep", "s", "--json"], arguments].concat()).ok();
    let read = |point: &Value| serde_json::from_str(&project.read(point["path"].as_str().unwrap())).unwrap();
    output.json()["points"].as_array().unwrap().iter().map(read).collect()
}

#[test]
fn no_stage_sees_state_left_by_another() {
    let project = project(
        "
        import os, numpy, pandas
        SEEN = []
        def s(n):
            before = [len(SEEN), hasattr(numpy, 'mark'), os.getenv('MA' + 'RK'), pandas.options.display.max_rows]
            SEEN.append(n)
            numpy.mark, pandas.options.display.max_rows = 1, 5
            return before",
    );
    assert_eq!(values(&project, &["--grid", "n=1,2,3", "-j1"]), vec![json!([0, false, null, 60]); 3]);
}

#[test]
fn each_stage_has_fresh_random_generators() {
    let project = project(
        "
        import random, numpy.random, polars
        def s(n):
            return [random.random(), numpy.random.rand(), polars.int_range(10**6, eager=True).sample(3).to_list()]",
    );
    let draws = values(&project, &["--grid", "n=1,2,3,4"]);
    for generator in 0..3 {
        assert_eq!(BTreeSet::from_iter(draws.iter().map(|draw| draw[generator].to_string())).len(), 4, "{draws:?}");
    }
}

#[test]
fn thread_pools_work_and_get_a_fair_share_of_the_cores() {
    let project = project(
        "
        import duckdb, joblib, numpy, polars, pyarrow, pyarrow.compute, sklearn.cluster, threadpoolctl
        def s(n):
            square = numpy.ones((400, 400))
            assert (square @ square).sum() == 400**3
            sklearn.cluster.KMeans(2, n_init=1).fit(numpy.random.rand(2000, 2))
            assert polars.DataFrame({'a': range(10**5)}).group_by(polars.col('a') % 7).len().height == 7
            assert len(pyarrow.table({'a': range(10**5)}).group_by('a').aggregate([])) == 10**5
            assert duckdb.sql('SELECT count(*) FROM range(1000000)').fetchall() == [(10**6,)]
            pools = [pool['num_threads'] for pool in threadpoolctl.threadpool_info()]
            assert len(pools) >= 2
            return sorted({*pools, polars.thread_pool_size(), pyarrow.cpu_count(), joblib.cpu_count()})",
    );
    let cores = std::thread::available_parallelism().unwrap().get().min(2);
    assert_eq!(values(&project, &["--grid", "n=1,2", "-j2"]), [json!([1]), json!([1])]);
    assert_eq!(values(&project, &["--grid", "n=3", "-j2"]), [json!([cores])]);
}

#[test]
fn multiprocessing_and_joblib_work_inside_a_stage() {
    let project = project(
        "
        import concurrent.futures, multiprocessing, joblib
        def square(x):
            return x * x
        def s():
            sums = []
            for method in ('fork', 'spawn', 'forkserver'):
                with multiprocessing.get_context(method).Pool(2) as pool:
                    sums.append(sum(pool.map(square, range(4))))
            with concurrent.futures.ProcessPoolExecutor(2) as pool:
                sums.append(sum(pool.map(square, range(4))))
            return [*sums, sum(joblib.Parallel(2)(joblib.delayed(square)(x) for x in range(4)))]",
    );
    let output = project.ckb(&["build", "--json"]).ok().never_says("warning");
    assert_eq!(output.json()["targets"]["s"]["value"], json!([14, 14, 14, 14, 14]));
}

#[test]
fn an_exception_shows_the_users_traceback_alone() {
    let project = project("from lib import check\n\ndef s(n):\n    print('starting')\n    check(n)");
    project.write("src/lib.py", "def check(n):\n    raise ValueError(f'n is {n}')\n");
    let output = project.ckb(&["build"]).exits(1);
    let shown = output.stderr.split_once("error: ").unwrap().1.lines().filter(|line| !line.contains(['^', '~']));
    let expected = r#"stage `s` failed: ValueError: n is 0
  function:
    src/a.py:s
  last output:
    starting
  Traceback (most recent call last):
    File "src/a.py", line 5, in s
      check(n)
    File "src/lib.py", line 2, in check
      raise ValueError(f'n is {n}')
  ValueError: n is 0"#;
    assert_eq!(shown.take(11).collect::<Vec<_>>().join("\n"), expected);
    project.write("src/lib.py", "1 / 0");
    project
        .ckb(&["build"])
        .exits(1)
        .says("File \"src/lib.py\", line 1, in <module>")
        .never_says("importlib")
        .never_says(".ckb/tmp");
}

#[test]
fn a_crash_or_a_kill_fails_that_stage_alone() {
    let project = project(
        "
        import ctypes, os, signal, sys
        def s(n):
            [lambda: 0, lambda: ctypes.string_at(0), lambda: os.kill(os.getpid(), signal.SIGKILL),
             lambda: os._exit(0), lambda: sys.exit(0), lambda: os.kill(os.getppid(), signal.SIGKILL), lambda: 0][n]()
            return n",
    );
    let output = project
        .ckb(&["sweep", "s", "--grid", "n=0,1,2,3,4,5,6", "--json", "-j1"])
        .exits(1)
        .says("when memory runs out");
    let errors: Vec<Value> =
        output.json()["points"].as_array().unwrap().iter().map(|point| point["error"].clone()).collect();
    let expected = json!([
        null,
        "Python crashed or was killed (SIGSEGV)",
        "Python was killed (SIGKILL)",
        "Python ended before the function returned",
        "it called sys.exit(0) instead of returning",
        null,
        null,
    ]);
    assert_eq!(json!(errors), expected);
}

#[test]
fn printing_and_reading_cannot_disturb_the_protocol() {
    let project = project(
        r#"
        import os, sys
        def s():
            print('{"done": "table"}')
            os.write(1, b'\xff{"exited": 3}\n')
            os.system('echo from a child >&2')
            print('x' * 300_000, end='')
            return sys.stdin.read()"#,
    );
    let output = project.ckb(&["build", "--json"]).ok().says("s | {\"done\": \"table\"}").says("s | from a child");
    assert_eq!(output.json()["targets"]["s"]["value"], "");
}

#[test]
fn a_missing_package_says_what_to_install_and_a_missed_module_what_to_declare() {
    project("import skimage.io\ndef s(): pass")
        .ckb(&["build"])
        .exits(1)
        .says("/bin/python -m pip install scikit-image");
    let project = project("def s(): exec('import hidden')").with("hidden.py", "");
    project.build(&[]);
    project.edit("ckb.yaml", "a.py:s'", "a.py:s', watch: false");
    project.edit("src/a.py", "import hidden", "import hidden as h");
    project.ckb(&["build"]).exits(1).says("add `uses: [hidden.py]`");
    project.edit("ckb.yaml", "a.py:s'", "a.py:s', uses: [hidden.py]");
    project.build(&[]);
}

#[test]
fn no_python_outlives_an_interrupted_or_killed_build() {
    for signal in [Signal::INT, Signal::KILL] {
        let project = project(
            "
            import os, subprocess, time
            def s():
                child = subprocess.Popen(['sleep', '600'])
                print(os.getpid(), os.getppid(), child.pid, file=open(os.environ['RUNS'], 'a'), flush=True)
                time.sleep(600)",
        );
        let (build, mut pids) = (project.spawn(&["build"]), Vec::new());
        wait_until("the stage runs", || {
            pids = project.ran();
            !pids.is_empty()
        });
        kill_process(Pid::from_child(&build), signal).unwrap();
        assert_eq!(Output::of(build).code, (signal == Signal::INT).then_some(130));
        wait_until("its processes are gone", || !pids[0].split(' ').any(is_running));
    }
}
