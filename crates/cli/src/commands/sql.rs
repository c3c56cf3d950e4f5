use std::path::Path;

use ckb_plan::Action;
use ckb_sql::{Dialect, Query};
use ckb_table::{NamedTable, Table};

use super::build::Memory;
use crate::Result;
use crate::output::rows::Rows;
use crate::project::{Overrides, read_input, with_session};

/// Run one query over sources and built results
#[derive(clap::Args)]
#[command(after_help = "\
It runs no stage, and keeps nothing.

Examples:
  ckb sql 'SELECT shop_id, count(*) FROM offers GROUP BY shop_id'
  ckb sql 'SELECT * FROM cheapest WHERE price > $max_price / 2' -p max_price=300 --format csv
  ckb sql - < query.sql")]
pub struct Sql {
    /// The query; - is stdin
    #[arg(allow_hyphen_values = true)]
    query: String,
    /// Whose meaning it has; by default that of ckb.yaml
    #[arg(long, value_parser = ["default", "spark"])]
    dialect: Option<String>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    rows: Rows,
    #[command(flatten)]
    memory: Memory,
}

impl Sql {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        self.memory.apply();
        with_session(folder, |session| {
            let text = if self.query == "-" { read_input("-".as_ref())? } else { self.query };
            let dialect = self.dialect.map(|name| if name == "spark" { Dialect::Spark } else { Dialect::Default });
            let (stage, params) =
                (session.pipeline().lone_query(&text, dialect)?, self.overrides.params(session.pipeline())?);
            let Action::Sql { query, dialect, tables: names, .. } = &stage.action else { return Ok(()) };
            let mut tables = Vec::new();
            for name in names {
                let (input, _) = session.pipeline().input_and_member(&name.input, &session.folder)?;
                let table =
                    session.tables().open(&session.input(input, None, params.clone())?, name.entry.as_deref())?;
                tables.push(NamedTable { name: &name.name, member: name.member.as_deref(), table });
            }
            let scratch = session.project.cache.store.scratch()?;
            let path = scratch.path().join("answer.parquet");
            session.project.cache.interrupt.expect_orderly_stop();
            Query {
                text: query,
                dialect: *dialect,
                params: &stage.given_params(&params, &Default::default()),
                tables: &tables,
                scratch: scratch.path(),
            }
            .write_to(&path, session.project.cache.interrupt)?;
            self.rows.print(session, &Table::parquet_file(path, "the answer".into()), None)
        })
    }
}
