//! What a name on the command line stands for.

use ckb_engine::{Failure, Found, JobInput, Watched};
use ckb_model::{Form, Params};
use ckb_plan::Input;
use ckb_runners::Tables;
use ckb_store::Presence;
use ckb_table::Table;

use crate::Result;
use crate::session::Session;

pub enum Named<'a> {
    /// A source or a built result, and perhaps a member of it.
    Input(Box<JobInput>, Option<&'a str>),
    Checkpoint(Table),
    /// What a checkpoint returned that is no table.
    CheckpointValue(Found),
}

impl Session<'_> {
    pub fn named<'a>(&self, name: &'a str, params: Params) -> Result<Named<'a>> {
        let unknown = match self.pipeline().input_and_member(name, &self.folder) {
            Ok((input, member)) => return Ok(Named::Input(Box::new(self.input(input, params)?), member)),
            Err(unknown) => unknown,
        };
        // Only its script can tell whether a checkpoint is up to date, so this is what that last gave.
        let (name, member) = match (self.checkpoint_named(name)?, name.rsplit_once('.')) {
            (Some(checkpoint), _) => (checkpoint, None),
            (None, Some((folder, member))) => (self.checkpoint_named(folder)?.ok_or(unknown)?, Some(member)),
            (None, None) => return Err(unknown.into()),
        };
        let gone =
            || Failure::new(format!("the result of {name} is no longer in the cache")).hint("run its script again");
        let result = self.project.store.last_used(&name)?.ok_or_else(gone)?;
        let Presence::Whole(content) = self.project.presence(&result)? else { return Err(gone().into()) };
        let path = self.project.location(&result);
        match member {
            Some(member) => {
                let table = ckb_runners::stored_member(&self.project, &content, &path, member)?;
                let missing = || Failure::new(format!("{name} has no table `{member}`"));
                Ok(Named::Checkpoint(table.ok_or_else(missing)?))
            }
            None if result.form == Form::Table => {
                Ok(Named::Checkpoint(ckb_runners::stored_table(&self.project, &result)?.ok_or_else(gone)?))
            }
            None => Ok(Named::CheckpointValue(Found {
                at: format!("value{}", result.object.suffix).into(),
                real: path,
                content,
            })),
        }
    }

    pub fn input(&self, input: Input, params: Params) -> Result<JobInput> {
        let what = match input {
            Input::Source(id) => self.project.require(input).map(|()| Watched::Source(id))?,
            Input::Stage(id) => Watched::Result(id, (*self.built(id, params)?).clone()),
        };
        Ok(JobInput { found: self.project.look(&what)?, what })
    }

    pub fn tables(&self) -> Tables<'_> {
        Tables { project: &self.project, label: "" }
    }

    /// Its files, on this machine.
    pub fn files(&self, input: &JobInput, member: Option<&str>) -> Result<Vec<Found>> {
        let input = self.project.localized(input)?;
        Ok(member.map(|member| self.tables().member(&input, member)).transpose()?.map_or(input.found, |one| vec![one]))
    }
}
