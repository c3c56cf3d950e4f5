//! The inputs that have no one path in the project: all the outs of a stage, gathers, and groups of a table.

use std::path::{Path, PathBuf};

use ckb_engine::{Failure, GatherKind, GatheredPiece, Host, Job, JobInput, Layout, MADE_FOR_THE_RUN, Named};
use ckb_model::{TableFormat, suffix_of};
use ckb_plan::Action;
use ckb_sql::workspace;
use ckb_table::Table;
use fs_err as fs;
use fs_err::os::unix::fs::symlink;

/// From the private folder. A gathered table is one Parquet file, and other gathers are a folder.
pub fn path_of_gather(input: &JobInput) -> PathBuf {
    let is_table = input.gather.as_ref().is_some_and(|gather| gather.kind == GatherKind::Table);
    Path::new(MADE_FOR_THE_RUN).join(format!("{}{}", input.name, if is_table { ".parquet" } else { "" }))
}

pub fn path_of_members(name: &str) -> PathBuf {
    Path::new(MADE_FOR_THE_RUN).join(name)
}

/// The name that a piece has in the folder of its gather.
pub fn entry_of(piece: &GatheredPiece) -> String {
    let is_one_file = piece.files.first() == Some(&piece.base);
    format!("{}{}", piece.values.entry_name(), if is_one_file { suffix_of(&piece.base) } else { String::new() })
}

/// The other inputs must be in `folder` already.
pub fn make(job: &Job, host: &dyn Host, folder: &Path) -> Result<(), Failure> {
    for input in &job.inputs {
        match &input.gather {
            Some(gather) if gather.kind != GatherKind::Table => link_pieces(job, input, &gather.pieces, folder)?,
            // A function asks for the table if it needs it.
            Some(_) if matches!(job.action, Action::Run { .. }) || job.terminal.is_some() => {
                let (table, path) =
                    (host.table(&input.name, None, Layout::OneFile)?, folder.join(path_of_gather(input)));
                fs::create_dir_all(folder.join(MADE_FOR_THE_RUN))?;
                table
                    .only_file()
                    .map(|file| fs::hard_link(file, &path).or_else(|_| fs::copy(file, &path).map(drop)))
                    .transpose()?;
            }
            None if input.as_text => write_as_text(host, input, folder)?,
            _ => {}
        }
    }
    link_members(job, folder)
}

fn link_pieces(job: &Job, input: &JobInput, pieces: &[GatheredPiece], folder: &Path) -> Result<(), Failure> {
    let gathered = folder.join(path_of_gather(input));
    fs::create_dir_all(&gathered)?;
    for piece in pieces {
        for at in &piece.files {
            let link = PathBuf::from_iter(
                gathered.join(entry_of(piece)).iter().chain(at.strip_prefix(&piece.base).unwrap_or(at)),
            );
            if *at != piece.base {
                fs::create_dir_all(link.parent().unwrap_or(&gathered))?;
            }
            // A second name for the stage's own copy is a plain file to every tool, which a symbolic link is not.
            let (own, is_brought) = (folder.join(at), at.is_relative());
            match own.symlink_metadata() {
                Ok(found) if is_brought && found.is_file() && fs::hard_link(&own, &link).is_ok() => {}
                Ok(_) => symlink(own, link)?,
                Err(_) => symlink(job.site.root.join(at), link)?,
            }
        }
    }
    Ok(())
}

fn write_as_text(host: &dyn Host, input: &JobInput, folder: &Path) -> Result<(), Failure> {
    let (Some(group), Some(format)) = (input.found.first(), TableFormat::of(&input.path)) else { return Ok(()) };
    let (table, scratch) = (Table::parquet_file(group.real.clone(), input.path.clone()), host.scratch()?);
    fs::create_dir_all(folder.join(MADE_FOR_THE_RUN))?;
    Ok(ckb_table::export(&table, format, &folder.join(&input.path), workspace(scratch.path()), host.interrupt())?)
}

/// A name for all the outs of a stage is a folder of links to them. There are links beside it too, so that
/// `"$train.model"` is a path.
fn link_members(job: &Job, folder: &Path) -> Result<(), Failure> {
    for (name, named) in &job.names {
        let Named::Members(members) = named else { continue };
        let all = folder.join(path_of_members(name));
        fs::create_dir_all(&all)?;
        for (member, input) in members {
            let Ok(input) = job.input(input) else { continue };
            let at = if input.gather.is_some() { path_of_gather(input) } else { input.path.clone() };
            let is_folder = input.gather.as_ref().is_some_and(|gather| gather.kind != GatherKind::Table);
            let (target, beside) = (folder.join(&at), all.with_file_name(format!("{name}.{member}")));
            symlink(&target, all.join(format!("{member}{}", if is_folder { String::new() } else { suffix_of(&at) })))?;
            if beside != target {
                symlink(&target, beside)?;
            }
        }
    }
    Ok(())
}
