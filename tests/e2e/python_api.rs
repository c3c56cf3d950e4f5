//! `import ckb`. `tests/install` covers its installation.

use crate::project::Project;

fn project() -> Project {
    Project::new(
        r#"
        params: {alpha: 1.0, zip: '1', train: {depth: 1}, target: null}
        stages:
          value: {python: 'src/a.py:value'}
          model: {python: 'src/a.py:model'}
          split: {python: 'src/a.py:split'}
          table: {sql: 'SELECT $alpha AS alpha'}
          file: {run: 'printf %s "$zip" > $out', out: zip.txt}
        "#,
    )
    .with_packages()
    .with(
        "src/a.py",
        "
        class Model:
            def __init__(self, alpha): self.alpha = alpha
        def model(alpha): return Model(alpha)
        def split(table): return {'train': table}
        def value(alpha, zip, train, target):
            RAN(value)
            print('about to divide')
            return {'loss': 1 / alpha, 'given': repr([alpha, zip, train, target])}",
    )
}

#[test]
fn build_returns_the_loaded_result() {
    let project = project();
    let printed = project.python_with_ckb(
        "
        import numpy
        print(ckb.build('value', {'train.depth': numpy.int64(3)}, alpha=2, zip='null', target=[float('inf'), '007'])['given'])
        print(ckb.build('value', alpha=float('nan'))['loss'])
        print(ckb.build('table', alpha=0.5).to_dict('list'), ckb.build('split')['train'].shape)
        print(ckb.build('model', alpha=3).alpha, ckb.build('file', zip='売上 $(x)').read_text())
        import os; os.chdir('/')
        print(ckb.Project(os.environ['OUTSIDE'] + '/project', jobs=1, quiet=True).build('file').read_text())",
    );
    assert_eq!(printed, "[2.0, 'null', {'depth': 3}, [inf, '007']]\nnan\n{'alpha': [0.5]} (1, 1)\n3.0 売上 $(x)\n1\n");
    assert_eq!((project.read("zip.txt"), project.exists("out/value.json")), ("1".into(), false));
}

#[test]
fn sweep_returns_a_row_for_each_point_and_shares_the_commands_cache() {
    let project = project();
    project.build(&["value", "-p", "alpha=2"]);
    let printed = project.python_with_ckb(
        "
        import numpy
        print(ckb.sweep('value', alpha=numpy.array([1, 2, 4]), zip='1')[['alpha', 'loss', 'status']].values.tolist())
        print(ckb.sweep('value', points=[{'alpha': 4}, {'alpha': 5}]).loss.tolist())",
    );
    assert_eq!(printed, "[[1.0, 1.0, 'ok'], [2.0, 0.5, 'ok'], [4.0, 0.25, 'ok']]\n[0.25, 0.2]\n");
    assert_eq!(project.ran(), ["value"; 3]);
}

#[test]
fn failures_raise_with_the_stage_and_its_output() {
    let printed = project().python_with_ckb(
        "
        for call in (lambda: ckb.build('value', alpha=0), lambda: ckb.sweep('value', alpha=[0, 1])):
            try:
                call()
            except ckb.StageError as error:
                print(error.stage, 'about to divide' in error.output, 'ZeroDivisionError' in str(error), error.rows is None or list(error.rows.status))
        for call in (lambda: ckb.build('value', alpah=1), lambda: ckb.build('value', alpha={1}), lambda: ckb.sweep('value', alpha=range(1000), zip=range(1000))):
            try:
                call()
            except ckb.PipelineError as error:
                print(str(error).splitlines()[-1][:31])",
    );
    let expected = [
        "value True True True",
        "value True True ['failed', 'ok']",
        "hint: did you mean `alpha`?",
        "a param cannot be a set; give a",
        "a sweep must have fewer than 1,",
    ];
    assert_eq!(Vec::from_iter(printed.lines()), expected);
}
