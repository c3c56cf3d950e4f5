//! Serves a run that takes place in this process, or in its children.

use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use ckb_model::Interrupt;
use ckb_plan::Stage;
use ckb_store::Scratch;
use ckb_table::Table;

use crate::recipe::Occasion;
use crate::{Event, Failure, Host, Layout, Notice, Project, Scanned, Tables};

/// How much of a stage's output is kept, for its failure and its history.
const KEPT_OUTPUT: usize = 64 << 10;

/// An input, a member of it, and a layout.
type Asked = (String, Option<String>, Layout);

pub(crate) struct LocalHost<'a> {
    pub project: &'a Project<'a>,
    pub stage: &'a Stage,
    pub label: &'a str,
    pub inputs: &'a [Scanned],
    pub occasion: &'a Occasion,
    /// The tables that were asked for, some of whose files last only as long as they do.
    pub opened: Mutex<Vec<(Asked, Table)>>,
    pub printed: Mutex<VecDeque<u8>>,
    /// The inputs that ckb has read for the stage, where no watch sees it.
    pub served: Mutex<BTreeSet<String>>,
}

impl LocalHost<'_> {
    pub fn input(&self, name: &str) -> Result<&Scanned, Failure> {
        let found = self.inputs.iter().find(|input| input.name(self.project.pipeline) == name);
        found.ok_or_else(|| Failure::new(format!("`{name}` is not an input")))
    }

    pub fn has_served(&self, name: &str) -> bool {
        self.served.lock().unwrap_or_else(PoisonError::into_inner).contains(name)
    }

    /// Fails unless what is at the `out` of this input, in the project itself, is the input.
    pub fn confirm_placed(&self, input: &Scanned) -> Result<(), Failure> {
        let placed = input.what.as_placed(self.project.pipeline);
        placed.iter().try_for_each(|(what, identity)| self.project.inputs().as_keyed(what, *identity).map(drop))
    }

    pub fn tables(&self) -> Tables<'_> {
        Tables { project: self.project, label: self.label }
    }
}

impl Host for LocalHost<'_> {
    fn interrupt(&self) -> &Interrupt {
        self.project.cache.interrupt
    }

    fn print(&self, line: &str) {
        (self.project.cache.observer)(Event::Output { label: self.label, line });
        let mut printed = self.printed.lock().unwrap_or_else(PoisonError::into_inner);
        printed.extend(line.as_bytes());
        printed.push_back(b'\n');
        let excess = printed.len().saturating_sub(KEPT_OUTPUT);
        printed.drain(..excess);
    }

    fn printed(&self) -> String {
        let mut printed = self.printed.lock().unwrap_or_else(PoisonError::into_inner);
        String::from_utf8_lossy(printed.make_contiguous()).into_owned()
    }

    fn notify(&self, notice: Notice) {
        self.project.cache.notify(self.label, notice);
    }

    fn scratch(&self) -> Result<Scratch, Failure> {
        Ok(self.project.cache.store.scratch()?)
    }

    fn table(&self, name: &str, member: Option<&str>, layout: Layout) -> Result<Table, Failure> {
        let (tables, input) = (self.tables(), self.input(name)?);
        if layout != Layout::Unchanged {
            self.served.lock().unwrap_or_else(PoisonError::into_inner).insert(name.to_owned());
        }
        let (asked, opened) = ((name.to_owned(), member.map(str::to_owned), layout), || {
            self.opened.lock().unwrap_or_else(PoisonError::into_inner)
        });
        if let Some((_, table)) = opened().iter().find(|(other, _)| *other == asked) {
            return Ok(table.clone());
        }
        let mut table = match (layout, self.stage.declared.columns.get(name)) {
            (Layout::Unchanged, _) => tables.files(input, member),
            (Layout::Parquet, Some(columns)) => tables.with_columns(input, columns),
            (Layout::Parquet, None) => tables.open(input, member),
            (Layout::OneFile, Some(columns)) => tables.projected(input, columns),
            (Layout::OneFile, None) => tables.in_one_file(input, member, |_| Ok(true)),
            (Layout::OneFileForSpark, Some(columns)) => tables.projected(input, columns),
            (Layout::OneFileForSpark, None) => tables.in_one_file(input, member, Table::suits_spark),
        }?;
        let columns = input.what.input().and_then(|input| self.occasion.axis_columns.get(&input));
        if let Some(columns) = columns.filter(|_| layout != Layout::Unchanged) {
            table = tables.with_axis_columns(input, table, columns)?;
        }
        opened().push((asked, table.clone()));
        Ok(table)
    }

    fn entry(&self, input: &str, name: &str) -> Result<PathBuf, Failure> {
        Ok(self.tables().member(self.input(input)?, name)?.at)
    }

    fn local_copy(&self, name: &str) -> Result<PathBuf, Failure> {
        let copy = self.project.inputs().localized(self.input(name)?)?;
        let first = copy.found.first().ok_or_else(|| Failure::new(format!("`{name}` has no files")))?;
        let base = copy.what.base(self.project.pipeline);
        let depth = first.at.strip_prefix(base).map_or(0, |inner| inner.components().count());
        Ok(first.real.ancestors().nth(depth).unwrap_or(&first.real).to_owned())
    }

    fn locate_in_query(&self, at: Option<(u64, u64)>, cause: String) -> String {
        self.project.pipeline.blame_query(self.stage, at, ckb_plan::Error::new(cause)).to_string()
    }
}
