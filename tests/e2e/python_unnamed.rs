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
AT_IMPORT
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
        // polars finds a module's variables only while its top level runs.
        let code = match expression.contains("head") {
            true => code.replace("AT_IMPORT", &format!("FOUND = {expression}")).replace("EXPRESSION", "FOUND"),
            false => code.replace("AT_IMPORT", "").replace("EXPRESSION", expression),
        };
        let project = pipeline(code.trim_start())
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
fn a_quotient_and_a_dict_of_arrays_may_be_tables() {
    let code = "import duckdb\nfrom frames import ALL, one, two\nscaled = ALL / 1\ncolumns = {'a': one}
def s():\n    return duckdb.sql('select a::int from ' + 'TABLE'.lower()).fetchall()[0][0]";
    for (table, before, after) in [("SCALED", "/ 1", "/ 0.5"), ("COLUMNS", ": one", ": two")] {
        let project = pipeline(&code.replace("TABLE", table)).with(
            "frames.py",
            "import numpy, pandas\nALL = pandas.DataFrame({'a': [1]})\none, two = numpy.array([1]), numpy.array([2])",
        );
        assert_eq!(project.value("s"), 1, "{table}");
        project.edit("job.py", before, after);
        assert_eq!(project.value("s"), 2, "{table}");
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

const SETTINGS: &str = "
from pydantic import AliasChoices, BaseModel, Field, v1
from pydantic.alias_generators import to_camel
from pydantic_settings import BaseSettings, SettingsConfigDict
PREFIX = 'SHOP_'
class Database(BaseModel):
    host: str = 'none'
";

#[test]
fn the_variables_of_pydantic_settings_are_in_the_key() {
    // The class, what the stage returns of it, a variable that it reads, and one that it does not.
    #[rustfmt::skip]
    let cases = [
        ("class S(BaseSettings):\n region: str = 'none'", "S().region", "REGION", "REGIONS"),
        ("class S(BaseSettings):\n region: str = 'none'", "S().region", "Region", "APP_REGION"),
        ("class S(BaseSettings):\n model_config = SettingsConfigDict(env_prefix='APP_')\n region: str = 'none'", "S().region", "APP_REGION", "REGION"),
        ("class S(BaseSettings, env_prefix=PREFIX):\n region: str = 'none'", "S().region", "SHOP_REGION", "SHOP_OTHER"),
        ("class S(BaseSettings):\n model_config = {'env_prefix': 'app_'.upper()}\n region: str = 'none'", "S().region", "APP_REGION", "APP_OTHER"),
        ("class S(BaseSettings):\n region: str = 'none'", "S(_env_prefix='MY_').region", "MY_REGION", "MY_OTHER"),
        ("class S(BaseSettings):\n region: str = Field('none', alias='PLACE')", "S().region", "PLACE", "NONE"),
        ("class S(BaseSettings):\n region: str = Field('none', validation_alias=AliasChoices('AREA', 'PLACE'))", "S().region", "PLACE", "OTHER"),
        ("class S(BaseSettings, alias_generator=to_camel):\n home_region: str = 'none'", "S().home_region", "homeRegion", "OTHER"),
        ("class S(BaseSettings, env_nested_delimiter='__'):\n db: Database = Database()", "S().db.host", "DB__HOST", "DB_HOST"),
        ("class Place(BaseModel):\n region: str = 'none'\nclass Base(BaseSettings, env_prefix='APP_'): pass\nclass S(Place, Base): pass", "S().region", "APP_REGION", "HOST"),
        ("class S:\n class Config(BaseSettings):\n  region: str = 'none'", "S.Config().region", "REGION", "OTHER"),
        ("Base = BaseSettings\nclass Other(BaseSettings): pass\nclass S(Base):\n region: str = 'none'\nOther()", "S().region", "REGION", "HOST"),
        ("import pydantic\nS = pydantic.create_model('S', __base__=BaseSettings, region=(str, 'none'))", "S().region", "REGION", "OTHER"),
        ("class S(v1.BaseSettings):\n region = 'none'\n class Config:\n  env_prefix = 'APP_'", "S().region", "APP_REGION", "REGION"),
        ("class S(v1.BaseSettings):\n region: str = v1.Field('none', env=['AREA', 'PLACE'])", "S().region", "PLACE", "OTHER"),
    ];
    for (class, returned, read, unread) in cases {
        let project = pipeline(&format!("from conf import S\ndef s():\n    RAN(s)\n    return {returned}"))
            .with("conf.py", &format!("{}{class}", SETTINGS.trim_start()));
        assert_eq!(project.value("s"), "none", "{class}");
        let project = project.with_env(unread, "other");
        assert_eq!(project.status(&[]), ["s fresh"], "{class}");
        let project = project.with_env(read, "us");
        assert_eq!(project.status(&[]), [format!("s stale env {read} added")], "{class}");
        assert_eq!((project.value("s"), project.ran().len()), ("us".into(), 2), "{class}");
    }
}

#[test]
fn the_files_of_pydantic_settings_are_in_the_key() {
    let class =
        "class S(BaseSettings, env_file=('.env', '.env.local'), secrets_dir='secrets'):\n a: int = 0\n b: int = 0";
    let project = pipeline(&format!("{}{class}\ndef s():\n    return S().a + S().b", SETTINGS.trim_start()));
    assert_eq!(project.value("s"), 0);
    for (file, text, sum) in [(".env", "A=1", 1), (".env", "A=2", 2), (".env.local", "A=3", 3), ("secrets/b", "4", 7)] {
        project.write(file, text);
        assert_eq!(project.value("s"), sum, "{file}");
    }
}
