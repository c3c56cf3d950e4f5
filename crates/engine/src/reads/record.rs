//! Turns what a watched run was seen to do into the reads of its record.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use ckb_model::{Escaped, Fact, Read, Reads, Recipe, Topic};
use ckb_plan::{FileInput, FileSet, Role};
use ckb_sandbox::{ProjectFiles, Seen, sought_by};

use super::answers::UNSETTLED;
use super::config_files::ConfigFiles;
use super::{Answers, members, order, packages, project_files};
use crate::host::LocalHost;
use crate::inputs::changed;
use crate::recipe::Keyed;
use crate::{Dependency, Failure, Host, Notice};

const MOST_PASSED_OVER: usize = 50;
const MANY_READS: usize = 10_000;

/// Returns the whole recipe, and says whether a later build can find that it holds. What was read of the inputs is
/// added to `of_inputs`, which has the tables already.
pub fn record(
    host: &LocalHost,
    keyed: &Keyed,
    mut seen: Seen,
    of_inputs: &mut Reads,
) -> Result<(Recipe, bool), Failure> {
    let pipeline = host.project.pipeline;
    if seen.has_changed_packages {
        pipeline.forget_python_environment();
    }
    let files = project_files(pipeline.site(), &host.stage.declared.ignored);
    let mut sorter = Sorter {
        host,
        keyed,
        files: &files,
        answers: Answers::new(host.project, false),
        own: BTreeMap::new(),
        of_inputs: HashMap::new(),
        passed_over: BTreeSet::new(),
    };
    sorter.pass_over_guesses(&seen);
    sorter.warn_of_listed_pieces(&seen);
    sorter.drop_doubtful_order(&mut seen);
    sorter.sort(std::mem::take(&mut seen.reads));
    let configs = ConfigFiles::new(host, keyed, &files, &sorter.answers, &seen, &sorter.own);
    configs.check_rewritten()?;
    configs.narrow_own(&mut sorter.own);
    configs.narrow_inputs(&mut sorter.of_inputs);
    for (folder, entries) in &seen.packages {
        sorter.add_packages(folder, entries);
    }
    sorter.narrow_inputs(&seen, of_inputs)?;
    let reads = sorter.answered(&seen)?;
    if reads.len() > MANY_READS {
        host.notify(Notice::ManyReads(reads.len()));
    }
    of_inputs.passed_over = sorter.passed_over.into_iter().take(MOST_PASSED_OVER).collect();
    of_inputs.blind_spot = seen.blind_spot;
    let is_settled = !reads.keys().any(|read| matches!(read, Read::Unsettled(_)));
    let topic_of = |read: &Read| if matches!(read, Read::Package(..)) { Topic::Runtime } else { Topic::Read };
    let kept = reads.into_iter().filter(|(read, _)| ckb_store::dropped_topic() != Some(topic_of(read).as_str()));
    Ok((keyed.recipe.with_reads(kept.map(|(read, answer)| (read.to_string(), answer))), is_settled))
}

struct Sorter<'a> {
    host: &'a LocalHost<'a>,
    keyed: &'a Keyed,
    files: &'a ProjectFiles,
    answers: Answers<'a>,
    /// The reads that the recipe does not cover, each as it was seen.
    own: BTreeMap<Read, Fact>,
    /// The others, by the position of their input.
    of_inputs: HashMap<usize, Vec<Read>>,
    passed_over: BTreeSet<String>,
}

impl Sorter<'_> {
    fn pass_over_guesses(&mut self, seen: &Seen) {
        for guess in &self.keyed.guesses {
            if !seen.reads.keys().filter_map(Read::path).any(|path| guess.covers(path)) {
                self.passed_over.insert(format!("{}: named in the code, and never touched", Escaped(guess.written())));
            }
        }
    }

    /// By hand, the folder that holds an input's pieces would show them all.
    fn warn_of_listed_pieces(&self, seen: &Seen) {
        let pipeline = self.host.project.pipeline;
        for input in self.host.inputs.iter().filter(|input| !input.what.is_of_groups()) {
            let share = input.what.input().filter(|input| self.host.occasion.shares.contains_key(input));
            let Some(out) = share.and_then(|input| pipeline.out(input)) else { continue };
            let folder = out.base();
            let own = input.found.first().and_then(|found| found.at.strip_prefix(&folder).ok()?.iter().next());
            let lists_pieces = |read: &Read| {
                matches!(read, Read::Names(path) | Read::Matches(path, _) if *path == folder)
                    && own.is_some_and(sought_by(read))
            };
            if seen.reads.keys().any(lists_pieces) {
                let (folder, input) = (folder.to_path_buf(), input.name(pipeline).to_owned());
                self.host.notify(Notice::ListedPieces { folder, input });
            }
        }
    }

    fn drop_doubtful_order(&mut self, seen: &mut Seen) {
        let is_order = |read: &Read| matches!(read, Read::Order(_));
        if seen.is_order_doubtful && seen.reads.keys().any(is_order) {
            let opened = seen.reads.keys().filter(|read| read.is_of_bytes()).filter_map(Read::path);
            if !order::may_use_times(&self.host.stage.action, opened.map(|path| self.files.real(path))) {
                seen.reads.retain(|read, _| !is_order(read));
                self.passed_over.insert("the order of files by time: the code shows no use of it".to_owned());
            }
        }
    }

    fn sort(&mut self, reads: BTreeMap<Read, Fact>) {
        let mut holders: HashMap<PathBuf, Vec<usize>> = HashMap::new();
        for (position, input) in self.host.inputs.iter().enumerate() {
            for found in input.found.iter().filter(|_| !matches!(input.what, Dependency::Placed(..))) {
                let name = if found.at.is_absolute() { self.files.name_of(&found.at) } else { found.at.clone() };
                holders.entry(name).or_default().push(position);
            }
        }
        for (read, answer) in reads {
            let Some(path) = read.path().map(Path::to_owned) else {
                self.add_order(read, answer);
                continue;
            };
            if let Some(entry) = self.host.stage.declared.ignored.entry_for(&self.files.root, &path) {
                self.own.insert(Read::Ignore(entry.to_owned()), Fact::Unknown);
                self.passed_over.insert(format!("{}: ignored", Escaped(&path)));
                continue;
            }
            // What is left of an out is another form that its result could have had.
            let mut is_covered = self.files.out_at(&path).is_some() || path.starts_with(crate::MADE_FOR_THE_RUN);
            for position in path.ancestors().filter_map(|above| holders.get(above)).flatten() {
                is_covered |= self.covers(*position, &read, &path);
                self.of_inputs.entry(*position).or_default().push(read.clone());
            }
            if !is_covered {
                self.own.insert(read, answer);
            }
        }
    }

    /// Whether the recipe's part for an input stands for this read of a path in it.
    fn covers(&self, position: usize, read: &Read, path: &Path) -> bool {
        match &self.host.inputs[position].what {
            // Code that is also named as data, as by `cp *.py`, counts with its comments.
            Dependency::Files(FileInput { role: Role::Code(_), .. }) => {
                !(matches!(read, Read::Content(_)) && self.keyed.guesses.iter().any(|guess| guess.covers(path)))
            }
            _ => true,
        }
    }

    fn add_order(&mut self, read: Read, answer: Fact) {
        let is_ignored = matches!(&read, Read::Order(paths) if paths.iter().any(|path| (self.files.is_ignored)(path)));
        if !is_ignored {
            self.own.insert(read, answer);
        }
    }

    fn add_packages(&mut self, folder: &Path, entries: &BTreeSet<String>) {
        if (self.files.is_ignored)(&self.files.name_of(folder)) {
            return;
        }
        for read in packages::reads_of(self.host.project, self.files, folder, entries) {
            if !self.keyed.recipe.has(Topic::Runtime, &read.to_string()) {
                self.own.insert(read, Fact::Unknown);
            }
        }
    }

    fn narrow_inputs(&mut self, seen: &Seen, reads: &mut Reads) -> Result<(), Failure> {
        let (host, pipeline) = (self.host, self.host.project.pipeline);
        for (position, input) in host.inputs.iter().enumerate().filter(|(_, input)| input.what.input().is_some()) {
            let name = input.name(pipeline);
            let is_in_place = seen.read_in_place.contains(name);
            if is_in_place {
                host.confirm_placed(input)?;
            }
            let of_input = self.of_inputs.remove(&position).unwrap_or_default();
            let is_table = reads.tables.iter().any(|table| table.input == name);
            if is_table
                && (is_in_place
                    || of_input.iter().filter_map(Read::path).any(|path| seen.opened_privately.contains(path)))
            {
                // The code has had its bytes, so the same rows in other bytes may give another result.
                reads.tables.retain(|table| table.input != name);
            }
            let is_all_seen = !seen.is_shared && !is_table && !is_in_place && !host.has_served(name);
            if is_all_seen {
                reads.members.extend(members::narrowed(host, input, of_input));
            }
        }
        Ok(())
    }

    /// Hashes what takes that, and checks that it is what the run has had.
    fn answered(&mut self, seen: &Seen) -> Result<BTreeMap<Read, Fact>, Failure> {
        let (answers, mut reads) = (&self.answers, BTreeMap::new());
        answers.hash_together(self.files, self.own.keys());
        for (read, at_first) in std::mem::take(&mut self.own) {
            // The text of such a file comes from ckb's memory, where nothing can change it.
            if self.keyed.rewritten.iter().any(|file| read.path() == Some(&file.path)) {
                reads.insert(read.clone(), answers.answer(self.keyed, self.files, &read));
                continue;
            }
            if at_first != Fact::Unknown && !read.is_of_bytes() {
                reads.insert(read, at_first);
                continue;
            }
            let answer = answers.answer(self.keyed, self.files, &read);
            let is_written = |path: &&Path| {
                at_first != Fact::Unknown && !seen.is_unwritten(path, &at_first, &self.files.glance(&read))
            };
            let Some(path) = read.path().filter(is_written) else {
                reads.insert(read, answer);
                continue;
            };
            let is_named = |guess: &FileSet| guess.covers(path) || guess.covers(&self.files.real(path));
            if self.keyed.guesses.iter().any(is_named) {
                return Err(changed(path, "while the stage ran"));
            }
            if self.keyed.always.is_none() && !reads.contains_key(&Read::Unsettled(path.to_owned())) {
                self.host
                    .notify(Notice::Unsettled { path: path.to_owned(), is_own_doing: seen.written.contains(path) });
            }
            reads.insert(Read::Unsettled(path.to_owned()), UNSETTLED.into());
        }
        Ok(reads)
    }
}
