//! What Python code depends on without naming it in the code itself.

use crate::project::{NOTHING, Project};

fn pipeline(code: &str) -> Project {
    Project::new("params: {test: 'a <= @LIMIT'}\nstages: {s: {python: 'job.py:s'}}")
        .with("job.py", code)
        .with_packages()
}

#[test]
fn a_variable_that_only_a_query_names_is_in_the_key() {
    let code = "
import duckdb, pandas as pd, polars as pl
from frames import ALL, polar
from texts import SQL, TEST
LIMIT = 1
OTHER = 1
few = ALL[ALL.a <= LIMIT]
head = polar[:LIMIT]
def run(text):
    return pl.sql(text, eager=True)
def s(test):
    RAN(s)
    return len(EXPRESSION)";
    // Each expression, and whether its text is known well enough to leave `OTHER` out.
    for (expression, is_known) in [
        ("duckdb.sql('select * from few').df()", true),
        ("duckdb.connect().execute(f'select * from few where a > {0}').df()", true),
        ("duckdb.connect().sql(SQL).df()", true),
        ("duckdb.sql('select * from ' + 'FEW'.lower()).df()", true),
        ("pl.sql('select * from head').collect()", true),
        ("run('select * from head')", true),
        ("pl.SQLContext(register_globals=True).execute('select * from head').collect()", true),
        ("ALL.query('a <= @LIMIT')", true),
        ("ALL.query(TEST)", true),
        ("ALL.query(test)", false),
        ("ALL.query(f'a <= @{\"limit\".upper()}')", false),
        ("ALL[pd.eval('ALL.a <= LIMIT')]", false),
    ] {
        let project = pipeline(&code.replace("EXPRESSION", expression))
            .with(
                "frames.py",
                "import pandas, polars\nALL = pandas.DataFrame({'a': [1, 2]})\npolar = polars.DataFrame({'a': [1, 2]})",
            )
            .with("texts.py", "SQL = 'select * from few'\nTEST = 'a <= @LIMIT'");
        assert_eq!(project.value("s"), 1, "{expression}");
        project.edit("job.py", "LIMIT = 1", "LIMIT = 2");
        assert_eq!((project.value("s"), project.ran().len()), (2.into(), 2), "{expression}");
        if is_known {
            project.edit("job.py", "OTHER = 1", "OTHER = 2");
            assert_eq!(project.build(&[]), NOTHING, "{expression}");
        }
    }
}

#[test]
fn type_aliases_and_the_names_of_keywords_are_in_the_key() {
    let project = pipeline(
        "from typing import TypeAlias\nNumber: TypeAlias = int\ndef s():\n    return str(dict(lower=Number(1)))",
    );
    assert_eq!(project.value("s"), "{'lower': 1}");
    project.edit("job.py", "= int", "= float");
    assert_eq!(project.value("s"), "{'lower': 1.0}");
    project.edit("job.py", "lower", "upper");
    assert_eq!(project.value("s"), "{'upper': 1.0}");
    // The statement needs Python 3.12, so this goes by the reason alone.
    project.edit("job.py", "Number: TypeAlias =", "type Number =");
    assert!(project.status(&[])[0].contains("constant job.py:Number changed"));
}
