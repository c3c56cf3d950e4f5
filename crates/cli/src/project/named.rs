//! What a name on the command line stands for.

use ckb_engine::{Failure, InputFile, Scanned};
use ckb_model::Form;
use ckb_plan::ParamSet;
use ckb_store::Presence;
use ckb_table::Table;

use super::session::Session;
use crate::Result;

pub enum Named<'a> {
    /// A source or a built result, and perhaps a member of it.
    Input(Box<Scanned>, Option<&'a str>),
    Checkpoint(Table),
    /// What a checkpoint returned that is no table.
    CheckpointValue(InputFile),
}

impl<'a> Named<'a> {
    pub fn find(session: &'a Session, name: &'a str, params: ParamSet) -> Result<Self> {
        let (whole, pieces) = session.pipeline().split_pieces(name, &session.folder)?;
        let unknown = match session.pipeline().input_and_member(whole, &session.folder) {
            Ok((input, member)) => return Ok(Self::Input(Box::new(session.input(input, pieces, params)?), member)),
            Err(unknown) => unknown,
        };
        // Only its script can tell whether a checkpoint is up to date, so this is what that last gave.
        let (name, member) = match (session.checkpoint_named(name)?, name.rsplit_once('.')) {
            (Some(checkpoint), _) => (checkpoint, None),
            (None, Some((folder, member))) => (session.checkpoint_named(folder)?.ok_or(unknown)?, Some(member)),
            (None, None) => return Err(unknown.into()),
        };
        let gone =
            || Failure::new(format!("the result of {name} is no longer in the cache")).hint("run its script again");
        let result = session.project.cache.store.last_used(&name)?.ok_or_else(gone)?;
        if member.is_none() && result.form == Form::Table {
            return Ok(Self::Checkpoint(ckb_engine::stored_table(session.project.cache, &result)?.ok_or_else(gone)?));
        }
        let Presence::Whole(content) = session.project.cache.presence(&result)? else { return Err(gone().into()) };
        match member {
            Some(member) => {
                let table =
                    ckb_engine::stored_member(session.project.cache, &result, format!("{member}.parquet").as_ref())?;
                let missing = || Failure::new(format!("{name} has no table `{member}`"));
                Ok(Self::Checkpoint(table.ok_or_else(missing)?))
            }
            None => Ok(Self::CheckpointValue(InputFile {
                at: format!("value{}", result.object.suffix).into(),
                real: session.project.cache.location(&result),
                content,
            })),
        }
    }
}
