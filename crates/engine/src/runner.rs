//! The seam between deciding to run a stage and running it.

use std::path::{Path, PathBuf};

use ckb_model::{Digest, Form, Interrupt};
use ckb_plan::Stage;
use ckb_sandbox::Seen;
use ckb_store::Scratch;
use ckb_table::Table;
use serde::{Deserialize, Serialize};

use crate::{Failure, Job, Log, Notice};

/// Does the work of stages, once the engine has decided that they must run.
pub trait Runner: Sync {
    /// The versions, by name, of what would do the work. They enter the key.
    fn versions(&self, stage: &Stage) -> Vec<(&'static str, String)>;

    /// More such versions, each for a fault of ckb 0.1 that touched only some results.
    fn corrections(&self, stage: &Stage) -> Vec<(&'static str, &'static str)>;

    /// Leaves the result in the empty folder `scratch`. It is called on a thread of its own, and returns soon
    /// after an interrupt.
    fn run(&self, job: &Job, host: &dyn Host, scratch: &Path) -> Result<Output, Failure>;

    /// What a run would read of its tables, if that can be told without one. An earlier run of the same code
    /// took the inputs `as_tables` as tables.
    fn would_read(&self, job: &Job, host: &dyn Host, as_tables: &[String]) -> Result<Option<TablesUsed>, Failure>;
}

/// What a runner may ask for during a run. It is a runner's only way to the cache and to the user.
pub trait Host: Sync {
    fn interrupt(&self) -> &Interrupt;

    /// Passes on a line that the stage printed.
    fn print(&self, line: &str);

    /// The end of what the stage has printed.
    fn printed(&self) -> String;

    fn notify(&self, notice: Notice);

    /// An empty folder, which may outlast the run.
    fn scratch(&self) -> Result<Scratch, Failure>;

    /// An input, or a member of it, as a table.
    fn table(&self, input: &str, member: Option<&str>, layout: Layout) -> Result<Table, Failure>;

    /// Where the code expects the entry of a folder that has this name, with or without its extension.
    fn entry(&self, input: &str, name: &str) -> Result<PathBuf, Failure>;

    /// Where an input that is on S3 or HDFS has been downloaded to.
    fn local_copy(&self, input: &str) -> Result<PathBuf, Failure>;

    /// Puts in front of `cause` where the user wrote what is at this line and column of the canonical query.
    fn locate_in_query(&self, at: Option<(u64, u64)>, cause: String) -> String;
}

/// How a runner wants a table's files. Each conversion is made once, and kept in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    /// As they are, in whatever format.
    Unchanged,
    Parquet,
    /// One Parquet file, with only the stage's `columns` if it lists any.
    OneFile,
    /// The same, in types that Spark reads right.
    OneFileForSpark,
}

/// What a run has made for one out.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Made {
    /// In the run's scratch folder.
    pub path: PathBuf,
    /// `None` if the code wrote it itself, so that only its files can tell.
    pub form: Option<Form>,
    pub details: Option<serde_json::Value>,
}

/// What a successful run has left.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Output {
    /// One for each of the job's outs.
    pub parts: Vec<Made>,
    /// The URL of a table that stays on a cluster. The file that was made then holds a digest of it.
    pub kept_at: Option<String>,
    /// Whether it is a table whose rows come in no promised order.
    pub is_unordered: bool,
    pub tables: Option<TablesUsed>,
    /// Present if the run was watched.
    pub seen: Option<Seen>,
    /// Those that it left outside its result.
    pub logs: Vec<Log>,
}

/// The columns that a run reads of its tables.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct TablesUsed {
    /// Of a query as it was planned, which settles what each name and `*` stands for.
    pub plan: Digest,
    pub tables: Vec<TableUsed>,
}

/// The columns that a run reads of one table.
#[derive(Debug, Serialize, Deserialize)]
pub struct TableUsed {
    pub input: String,
    pub member: Option<String>,
    /// `None` is all that a dataframe shows of it, its index too.
    pub columns: Option<Vec<String>>,
}
