//! What a stage's private folder is given before the run: its inputs and its code, at their project paths.
//!
//! A watched run gets the rest of the project as it asks for it. One that is not watched gets the files that
//! analysis found and nothing else, so that its result cannot come to depend on a file unseen.

use std::cell::Cell;
use std::collections::HashSet;
use std::io;
use std::path::{Component, Path, PathBuf};

use ckb_engine::{Failure, GatherKind, Host, InputFile, InputKind, Job, JobInput, Made, Notice, Out};
use ckb_sandbox::{Journal, OutFolder, PrivateFolder, View};
use ckb_store::{Content, Modes, copy_content};
use fs_err as fs;

use crate::{made_for_the_run, state, watching};

/// A declared input is copied up to this size, which takes a few milliseconds.
const COPIED_UP_TO: u64 = 16 << 20;
/// Making a file takes about as long as copying this many bytes.
const COST_OF_A_FILE: u64 = 16 << 10;
/// Copying this much is slow enough to be worth a hint.
pub const SLOW_COPY: u64 = 256 << 20;

pub struct StageFolder<'a> {
    job: &'a Job,
    host: &'a dyn Host,
    folder: PrivateFolder,
    /// The stages whose results are here.
    given: HashSet<String>,
    journal: Cell<Option<Journal>>,
}

impl<'a> StageFolder<'a> {
    pub fn create(job: &'a Job, host: &'a dyn Host, scratch: &Path) -> Result<Self, Failure> {
        let mut entries: Vec<(&JobInput, &InputFile, bool)> = Vec::new();
        for input in &job.inputs {
            let is_gathered_table = input.gather.as_ref().is_some_and(|gather| gather.kind == GatherKind::Table);
            let is_only_a_table = (input.columns.is_some() || is_gathered_table) && !input.may_open;
            let is_here = match input.kind {
                _ if input.is_remote() || is_only_a_table || input.as_text => false,
                InputKind::Result { .. } | InputKind::Source { has_url: true, .. } => true,
                InputKind::Source { .. } | InputKind::Code | InputKind::Data => !job.in_project,
            };
            let is_large = input.found.iter().map(|found| copying_cost(&found.content)).sum::<u64>() > COPIED_UP_TO;
            entries.extend(
                input
                    .found
                    .iter()
                    .filter(|found| is_here && found.at.is_relative())
                    .map(|found| (input, found, is_large)),
            );
        }
        let virtualenvs = || job.paths.virtualenvs.iter().filter(|folder| folder.is_relative() && !job.is_watched);
        // Deep enough that `../` paths have somewhere to lead.
        let climbs = |path: &PathBuf| path.components().filter(|part| *part == Component::ParentDir).count();
        let depth = entries.iter().map(|(_, found, _)| &found.at).chain(virtualenvs()).map(climbs).max().unwrap_or(0);
        let mut folder = if job.is_watched {
            PrivateFolder::mirroring(scratch, &job.site.root)
        } else {
            PrivateFolder::inside(scratch, depth)
        };
        fs::create_dir_all(folder.path())?;
        let written_outs = Vec::from_iter(job.outs.iter().filter(|_| job.writes_outs));
        for out in &written_outs {
            // Spark refuses to write to a folder that exists. A watch makes the user's folder when it is asked for.
            let is_folder =
                (!out.is_declared && !job.uses_spark) || (out.folder == Some(OutFolder::Prepared) && !job.is_watched);
            fs::create_dir_all(folder.path().join(if is_folder {
                &out.path
            } else {
                out.path.parent().unwrap_or(&out.path)
            }))?;
        }
        // Python libraries look upward for these, and would find the project's own above the cache.
        if job.runs_python && !job.is_watched {
            fs::create_dir(scratch.join(".git"))?;
            fs::write(scratch.join(".env"), "")?;
        }
        for at in virtualenvs() {
            if folder.make_parents(at)? && !folder.path().join(at).exists() {
                fs::os::unix::fs::symlink(job.site.root.join(at), folder.path().join(at))?;
            }
        }
        let journal = job.state.as_ref().map(|state| state::resume(job, host, state, &mut folder)).transpose()?;
        let mut this = Self { job, host, folder, given: HashSet::new(), journal: Cell::new(journal) };
        // Outer paths first, so that what lies inside a linked folder is seen to be there already.
        entries.sort_by_key(|(_, found, _)| found.at.components().count());
        for (input, found, is_large) in entries {
            if this.folder.make_parents(&found.at)? {
                this.bring(input, found, is_large)?;
                if matches!(input.kind, InputKind::Result { .. }) && !found.at.starts_with(ckb_engine::MADE_FOR_THE_RUN)
                {
                    this.given.insert(input.name.clone());
                }
            }
        }
        // A script that writes a log beside the user's files expects the folder to be there.
        for at in job.paths.written.iter().filter(|at| at.is_relative() && climbs(at) == 0 && !job.is_watched) {
            let is_made_by_stage = at
                .ancestors()
                .skip(1)
                .any(|above| job.paths.written.contains(above) || job.outs.iter().any(|out| out.path == above));
            if !is_made_by_stage && at.parent().is_some_and(|parent| job.site.root.join(parent).is_dir()) {
                this.folder.make_parents(at)?;
            }
        }
        this.write_params_files()?;
        made_for_the_run::make(job, host, this.folder.path())?;
        this.folder.mark_filled(written_outs.iter().map(|out| out.path.clone()).collect())?;
        Ok(this)
    }

    /// An input may have brought the project's own file already.
    fn write_params_files(&mut self) -> io::Result<()> {
        for file in self.job.rewritten.iter().filter(|_| !self.job.in_project) {
            if !self.folder.make_parents(&file.path)? {
                let cause =
                    format!("{} lies in a large input, where its values cannot be overridden", file.path.display());
                return Err(io::Error::other(cause));
            }
            let path = self.folder.path().join(&file.path);
            if path.symlink_metadata().is_ok() {
                fs::remove_file(&path)?;
            }
            fs::write(path, &file.text)?;
        }
        Ok(())
    }

    /// Copies, so that the code meets plain files and no write can reach an original. Only what is
    /// declared, large, and not visibly written to is linked instead.
    fn bring(&self, input: &JobInput, found: &InputFile, is_large: bool) -> io::Result<()> {
        let (site, written) = (&self.job.site, &self.job.paths.written);
        let is_written = |at: &Path| written.iter().any(|path| path.starts_with(at)) || written.contains(&input.path);
        let link_instead = |real: &Path| match input.kind {
            _ if !is_large => false,
            InputKind::Code => false,
            InputKind::Data if !found.at.starts_with("..") => {
                real.strip_prefix(&site.root).is_ok_and(|at| site.is_in_source(at) && !is_written(at))
            }
            _ => !is_written(&found.at),
        };
        let is_cached = found.real.starts_with(&site.cache);
        let modes = if is_cached { Modes::Plain } else { Modes::Kept };
        let bytes =
            copy_content(&found.content, &found.real, &self.folder.path().join(&found.at), modes, &link_instead)?;
        if bytes >= SLOW_COPY && matches!(input.kind, InputKind::Code | InputKind::Data) {
            self.host.notify(Notice::SlowCopy { path: found.at.clone(), bytes });
        }
        Ok(())
    }

    /// What the code has written at its outs, if it writes them itself.
    pub fn written_outs(&self) -> Vec<Made> {
        self.job.outs.iter().map(|out| Made { path: self.folder.path().join(&out.path), ..Made::default() }).collect()
    }

    pub fn working_folder(&self) -> &Path {
        if self.job.in_project { &self.job.site.root } else { self.folder.path() }
    }

    /// How the code is told of one of its outs.
    pub fn path_of_out(&self, out: &Out) -> PathBuf {
        self.spell(self.folder.path(), &out.path)
    }

    /// How the code is told of the folder for a name that stands for all the outs of a stage.
    pub fn path_of_members(&self, name: &str) -> PathBuf {
        self.spell(self.folder.path(), &made_for_the_run::path_of_members(name))
    }

    /// How the code is told of a gather.
    pub fn path_of_gather(&self, input: &JobInput) -> PathBuf {
        self.spell(self.folder.path(), &made_for_the_run::path_of_gather(input))
    }

    /// How the code is told of a project path that belongs to an input.
    pub fn path_of(&self, input: &JobInput, at: &Path) -> PathBuf {
        let is_in_project = matches!(input.kind, InputKind::Source { has_url: false, .. });
        self.spell(if is_in_project { self.working_folder() } else { self.folder.path() }, at)
    }

    /// Relative where that serves, so that code which prints a file's name gives the same bytes on every run.
    fn spell(&self, base: &Path, at: &Path) -> PathBuf {
        if self.job.paths.changes_folder || base != self.working_folder() {
            base.join(at)
        } else if matches!(at.as_os_str().as_encoded_bytes(), [] | [b'-', ..]) {
            Path::new(".").join(at)
        } else {
            at.to_owned()
        }
    }

    pub fn private(&self) -> &PrivateFolder {
        &self.folder
    }

    /// What the stage's processes must be shown to, if it is watched.
    pub fn view(&self) -> Option<View> {
        self.job
            .is_watched
            .then(|| watching::view(self.job, self.folder.path(), self.given.clone(), self.journal.take()))
    }
}

fn copying_cost(content: &Content) -> u64 {
    match content {
        Content::Folder { entries, .. } => entries.iter().map(|(_, entry)| copying_cost(entry)).sum(),
        file => file.size().max(COST_OF_A_FILE),
    }
}
