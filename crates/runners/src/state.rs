//! The folder that a stage finds again after a failed or killed run.

use std::io;

use ckb_engine::{Host, Job, Notice, State, project_files};
use ckb_sandbox::{Journal, PrivateFolder};
use fs_err as fs;

/// Links the state into the private folder, after emptying it if what an earlier attempt read has changed. A link
/// leaves it where it is, whenever the run is killed.
pub fn resume(job: &Job, host: &dyn Host, state: &State, folder: &mut PrivateFolder) -> io::Result<Journal> {
    let (files, reads) = (state.folder.join("files"), state.folder.join("reads"));
    fs::create_dir_all(&files)?;
    let mut journal = Journal::open(&reads)?;
    if let Some(read) = journal.changed_read(&project_files(&job.site, &job.ignored)) {
        host.notify(Notice::StateEmptied(read.to_string()));
        // The journal goes last, so that a kill in between cannot leave state that nothing vouches for.
        fs::remove_dir_all(&files)?;
        fs::remove_file(&reads)?;
        fs::create_dir(&files)?;
        journal = Journal::open(&reads)?;
    }
    folder.make_parents(&state.path)?;
    fs::os::unix::fs::symlink(files, folder.path().join(&state.path))?;
    Ok(journal)
}
