//! Sets up the watch of a run.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use ckb_engine::{InputKind, Job, Named, project_files};
use ckb_model::{Digest, Value};
use ckb_plan::{Action, FileSet};
use ckb_sandbox::{Journal, Likely, Setting, Shell, View};
use fs_err as fs;

/// The files of the folder that a command's interpreters find first on `PYTHONPATH`.
const HOOK: [(&str, &str); 3] = [
    ("_ckb_config_hook.py", include_str!("../../../python/ckb/_worker/config_hook.py")),
    ("_ckb_import_hook.py", include_str!("../../../python/ckb/_worker/import_hook.py")),
    ("sitecustomize.py", include_str!("../../../python/ckb/_worker/startup.py")),
];

/// `given` are the stages whose results are in the private folder.
pub fn view(job: &Job, folder: &Path, given: HashSet<String>, journal: Option<Journal>) -> View {
    let mut aliases = HashMap::new();
    for input in
        job.inputs.iter().filter(|input| matches!(input.kind, InputKind::Source { .. } | InputKind::Result { .. }))
    {
        if let [only] = &input.found[..]
            && let Ok(real) = fs::canonicalize(&only.real)
            && !only.at.is_absolute()
            && real != job.site.root.join(&only.at)
        {
            aliases.entry(real).or_insert_with(Vec::new).push(only.at.clone());
        }
    }
    let (root, guesses) = (job.site.root.clone(), job.guesses.clone());
    View::new(Setting {
        files: project_files(&job.site, &job.ignored),
        folder: folder.to_owned(),
        maker: job.stage.clone(),
        out_folders: job.outs.iter().filter_map(|out| Some((out.path.clone(), out.folder?))).collect(),
        given,
        given_pieces: job
            .inputs
            .iter()
            .filter(|input| input.is_share)
            .map(|input| (input.name.clone(), input.found.iter().map(|found| found.at.clone()).collect()))
            .collect(),
        aliases,
        is_shared: job.uses_spark,
        likely_paths: Box::new(move || guesses.iter().flat_map(|guess| likely(&root, guess)).collect()),
        journal,
        shell: shell_of(job),
    })
}

fn shell_of(job: &Job) -> Option<Shell> {
    let Action::Run { command } = &job.action else { return None };
    let value_of = |name: &str| {
        let name = match job.names.get(name) {
            Some(Named::Input(input, _)) => input,
            _ => name,
        };
        let input =
            job.inputs.iter().find(|input| input.name == name).map(|input| input.path.to_string_lossy().into_owned());
        input.or_else(|| job.params.get(name).map(Value::for_shell)).or_else(|| std::env::var(name).ok())
    };
    Some(Shell { script: command.clone(), patterns: ckb_plan::shell_patterns(command, &value_of)? })
}

fn likely(root: &Path, guess: &FileSet) -> Vec<Likely> {
    match guess {
        FileSet::Path(path) => vec![Likely::Whole(path.clone())],
        FileSet::Glob(glob) => {
            let matches = glob.expand(root, &|_, _| false).unwrap_or_default();
            let above = matches
                .iter()
                .flat_map(|path| path.ancestors().skip(1).take_while(|above| above.starts_with(glob.base())));
            let folders: HashSet<&Path> = above.chain([glob.base()]).collect();
            let listings = folders.into_iter().map(|folder| Likely::Names(folder.to_owned()));
            listings.chain(matches.iter().cloned().map(Likely::Whole)).collect()
        }
    }
}

/// Where the import hook is in the cache. It is put there once for each version of it.
pub fn hook_folder(cache: &Path) -> io::Result<PathBuf> {
    static NAME: LazyLock<String> =
        LazyLock::new(|| format!("import-hook/{:.16}", Digest::of(HOOK.map(|(_, text)| text).concat()).to_string()));
    let folder = cache.join(&*NAME);
    for (name, text) in HOOK {
        if fs::metadata(folder.join(name)).is_ok_and(|found| found.len() == text.len() as u64) {
            continue;
        }
        fs::create_dir_all(&folder)?;
        let draft = tempfile::Builder::new()
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644))
            .tempfile_in(&folder)?;
        fs::write(draft.path(), text)?;
        draft.persist(folder.join(name))?;
    }
    Ok(folder)
}
