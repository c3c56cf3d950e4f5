//! Joins `ckb.yaml` and the files that it includes into one set of names.

use std::collections::{HashMap, HashSet};
use std::mem::take;
use std::path::{Path, PathBuf};

use ckb_model::{Params, RESERVED_NAMES, Value, suffix_of};

use crate::params_files::merge;
use crate::spec::{self, Kind, ParamsSpec, Spec, StageSpec, check_name};
use crate::yaml::{Document, read_text};
use crate::{Error, FileSet, ParamsFile, Result, paths};

/// The pipeline file and then those that it includes, kept to say where a mistake is.
#[derive(Debug)]
pub struct Documents {
    all: Vec<Document>,
    /// The position of the file that has a name, by the name in lower case; and what kind of thing has it, as it is written.
    origins: HashMap<String, (usize, &'static str, String)>,
}

impl Documents {
    /// The one that has the keys `place`, as in `["stages", "train", "out"]`.
    pub fn with(&self, place: &[&str]) -> &Document {
        let is_named = matches!(place.first(), Some(&("sources" | "stages")));
        let origin = place.get(1).filter(|_| is_named).and_then(|name| self.origins.get(&name.to_ascii_lowercase()));
        &self.all[origin.map_or(0, |(position, ..)| *position)]
    }

    pub fn has_file(&self, path: &Path) -> bool {
        self.all.iter().any(|document| document.name == path)
    }

    /// Enters the names of the file that was added last.
    fn claim_names(&mut self, params: &[String], spec: &Spec) -> Result<()> {
        let params = params.iter().map(|name| ("param", name));
        let sources = spec.sources.iter().map(|source| ("source", &source.name));
        let stages = spec.stages.iter().map(|stage| ("stage", &stage.name));
        let position = self.all.len() - 1;
        for (kind, name) in params.chain(sources).chain(stages) {
            let claimed = self.claim(position, kind, name);
            claimed.map_err(|error| self.all[position].blame(&[&format!("{kind}s"), name], error))?;
        }
        Ok(())
    }

    fn claim(&mut self, position: usize, kind: &'static str, name: &str) -> Result<()> {
        check_name(name, &format!("a {kind}"))?;
        let lower = name.to_ascii_lowercase();
        if RESERVED_NAMES.contains(&lower.as_str()) {
            return Err(
                Error::new(format!("the name `{name}` is reserved")).hint(format!("give the {kind} another name"))
            );
        }
        let Some((file, other_kind, other)) = self.origins.insert(lower, (position, kind, name.to_owned())) else {
            return Ok(());
        };
        let elsewhere = if file == position { String::new() } else { format!(" in {}", self.all[file].name.display()) };
        Err(Error::new(format!("{kind} `{name}` has the same name as {other_kind} `{other}`{elsewhere}"))
            .hint("params, sources and stages share one set of names, in which case does not count"))
    }
}

/// All that the files say. `spec` has no params, which are merged here.
pub struct Joined {
    pub spec: Spec,
    pub params: Params,
    pub params_files: Vec<ParamsFile>,
    pub documents: Documents,
}

impl Joined {
    fn add(&mut self, root: &Path, document: Document, spec: &mut Spec) -> Result<()> {
        let (mut own, mut names) = (Params::new(), Vec::new());
        for entry in take(&mut spec.params) {
            let params = match entry {
                ParamsSpec::File(path) => {
                    let file = ParamsFile::read(root, &path).map_err(|error| document.blame(&["params"], error))?;
                    let params = file.params();
                    self.params_files.retain(|other| other.path != file.path);
                    self.params_files.push(file);
                    params
                }
                ParamsSpec::Map(params) => {
                    names.extend(params.keys().filter(|name| !own.contains_key(*name)).cloned());
                    params
                }
            };
            merge(&mut own, params);
        }
        // The keys of a params file are the user's already, and may be anything.
        names.retain(|name| !self.params_files.iter().any(|file| file.has(std::slice::from_ref(name))));
        self.documents.all.push(document);
        self.documents.claim_names(&names, spec)?;
        merge(&mut self.params, own);
        self.spec.sources.append(&mut spec.sources);
        self.spec.stages.append(&mut spec.stages);
        Ok(())
    }
}

/// A file that is included twice counts once.
pub fn read_all(root: &Path, document: Document) -> Result<Joined> {
    let mut spec = spec::read(&document)?;
    let mut waiting = included_by(root, &document, &spec)?;
    let mut seen = HashSet::from([document.name.clone()]);
    let mut own = Spec {
        params: take(&mut spec.params),
        sources: take(&mut spec.sources),
        stages: take(&mut spec.stages),
        ..Spec::default()
    };
    let documents = Documents { all: Vec::new(), origins: HashMap::new() };
    let mut joined = Joined { spec, params: Params::new(), params_files: Vec::new(), documents };
    joined.add(root, document, &mut own)?;
    let mut queries = Vec::new();
    while let Some(path) = waiting.pop() {
        if !seen.insert(path.clone()) {
            continue;
        } else if suffix_of(&path) == ".sql" {
            queries.push(path);
            continue;
        }
        let document = Document { text: read_text(root, &path)?.0, name: path };
        let mut spec = spec::read_included(&document)?;
        waiting.extend(included_by(root, &document, &spec)?);
        joined.add(root, document, &mut spec)?;
    }
    let Joined { spec: whole, documents, .. } = &mut joined;
    // A stage that names such a file is there to give it further keys.
    let written = whole.stages.iter().filter(|stage| stage.kind == Kind::Sql && !queries.is_empty());
    let written: HashSet<PathBuf> = written.map(|stage| paths::from_text(stage.code.trim())).collect();
    for path in queries.into_iter().filter(|path| !written.contains(path)) {
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let code = path.to_string_lossy().into_owned();
        documents.all.push(Document { name: path.clone(), text: String::new() });
        documents.claim(documents.all.len() - 1, "stage", &name).map_err(|error| error.at(&path, None))?;
        whole.stages.push(StageSpec { name, kind: Kind::Sql, code, ..StageSpec::default() });
    }
    if joined.params_files.len() > 1 {
        joined.params.extend(
            joined
                .params_files
                .iter()
                .map(|file| (file.path.to_string_lossy().into_owned(), Value::Map(file.params()))),
        );
    }
    Ok(joined)
}

/// The files that a document's `include` names, the last first.
fn included_by(root: &Path, document: &Document, spec: &Spec) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in &spec.include {
        let blame = |error: Error| document.blame(&["include"], error);
        let found = match FileSet::new(root, paths::from_text(entry)) {
            FileSet::Path(path) => Vec::from_iter(root.join(&path).exists().then_some(path)),
            FileSet::Glob(glob) => glob.expand(root, &|path, is_folder| is_folder && paths::is_virtualenv(path))?,
        };
        if found.is_empty() {
            return Err(blame(
                Error::new(format!("`include` finds no file at `{entry}`")).hint("paths are relative to the project"),
            ));
        }
        if let Some(other) = found.iter().find(|path| ![".sql", ".yaml", ".yml"].contains(&suffix_of(path).as_str())) {
            let error = Error::new(format!("`include` cannot take {}", other.display()));
            return Err(blame(error.hint("it takes files that end in .yaml, .yml or .sql, as in `models/*.sql`")));
        }
        files.extend(found);
    }
    files.reverse();
    Ok(files)
}
