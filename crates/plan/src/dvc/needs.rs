//! Adds to a draft only what ckb would not find by itself: it loads the draft, and compares that with DVC's lists.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::LazyLock;

use fs_err as fs;
use regex::Regex;

use super::draft::{Draft, DraftStage};
use crate::config::Tree;
use crate::{Pipeline, Result, Stage, load};

/// An input that is added may undo a guess which hid another.
const MOST_ROUNDS: usize = 8;
const LARGEST_SCRIPT: u64 = 1 << 20;
/// Code that copies, unpacks, walks, saves or prints what is named like the loaded file. A list would cut that short.
static TAKES_ALL: LazyLock<std::result::Result<Regex, regex::Error>> = LazyLock::new(|| {
    let loaded = r"[\w.]*(?:params|parameters|config|cfg|conf)";
    let takers = r"dict|list|len|str|repr|print|names|unlist|toJSON|\w*(?:dump|log|save|write|update)\w*";
    Regex::new(&format!(
        r"(?i)\b(?:{takers})\((?:[^()]*[,=]\s*)?{loaded}\s*[,)]|(?:\*\*|\bin ){loaded}\s*[,:)}}\]]|{loaded}\.(?:items|keys|values|to_\w+)\("
    ))
});

pub fn add_to(root: &Path, draft: &mut Draft) {
    if let Err(error) = try_add_to(root, draft) {
        draft.notes.push(format!("ckb.yaml needs an edit before it can be built: {error}"));
    }
    for stage in draft.stages.iter().filter(|stage| !stage.params.is_empty()) {
        draft.notes.push(format!(
            "{}: it finds only the keys of its `params` list in the file; remove the list if it needs others",
            stage.name
        ));
    }
}

fn try_add_to(root: &Path, draft: &mut Draft) -> Result<()> {
    for _ in 0..MOST_ROUNDS {
        let before = draft.text();
        let pipeline = load::from_text(root, before.clone())?;
        for (stage, loaded) in draft.stages.iter_mut().zip(&pipeline.stages) {
            add_inputs(&pipeline, stage, loaded);
            if stage.params.is_empty() {
                stage.params = params_list(&pipeline, stage, loaded).unwrap_or_default();
            }
        }
        if draft.text() == before {
            break;
        }
    }
    Ok(())
}

/// A run is watched, so files need no entry. Other stages do, since the graph is made before anything runs.
fn add_inputs(pipeline: &Pipeline, stage: &mut DraftStage, loaded: &Stage) {
    for path in &stage.listed_deps {
        let made = pipeline.outs.owner(path).into_iter().chain(pipeline.outs.under(path).map(|(_, input)| input));
        for input in made.filter(|input| !loaded.inferred.inputs.contains(input)) {
            let name = pipeline.name_of(input);
            if name.split('.').next() != Some(&stage.name) {
                stage.uses.insert(name.to_owned());
            }
        }
    }
}

/// For code of which analysis cannot tell what it takes from a params file. `None` where no list would save a run.
///
/// DVC lets a script read more than it lists, and a list here hides the rest. So the list has whole sections, and
/// every other whose name is in the code. Code that does not name its keys, or that handles all of them, gets no list.
fn params_list(pipeline: &Pipeline, stage: &DraftStage, loaded: &Stage) -> Option<Vec<String>> {
    let loads = loaded.inferred.loads.as_deref().unwrap_or_default();
    let narrowed = loads.iter().filter(|load| !load.entries.contains(&Vec::new()));
    let is_understood = narrowed
        .flat_map(|load| &load.entries)
        .any(|keys| keys.first().is_some_and(|key| pipeline.params.contains_key(key)));
    if is_understood || stage.listed_params.iter().any(|(_, keys)| keys.is_empty()) {
        return None;
    }
    let paths = loaded.inferred.files.iter().map(|file| file.files.written());
    let scripts = paths.filter(|path| !pipeline.is_params_file(path)).map(|path| pipeline.root.join(path));
    let small = scripts.filter(|path| fs::metadata(path).is_ok_and(|found| found.len() <= LARGEST_SCRIPT));
    let code = String::from_iter(
        small.filter_map(|path| fs::read_to_string(path).ok()).chain([stage.run.clone()]).map(|text| text + "\n"),
    );
    let words: BTreeSet<&str> = code.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    let mut listed_keys = stage.listed_params.iter().flat_map(|(_, keys)| keys).map(|key| section_of(key));
    if !listed_keys.all(|key| code.contains(key)) || TAKES_ALL.as_ref().is_ok_and(|pattern| pattern.is_match(&code)) {
        return None;
    }
    let (mut list, mut hides_some) = (Vec::new(), false);
    for file in &pipeline.params_files {
        let listed = Vec::from_iter(
            stage
                .listed_params
                .iter()
                .filter(|(path, _)| *path == file.path)
                .flat_map(|(_, keys)| keys)
                .map(|key| section_of(key)),
        );
        let is_opened = code.contains(&*file.path.file_name()?.to_string_lossy()) || words.contains("params_show");
        let Tree::Map(entries) = &*file.tree else { continue };
        for key in entries.iter().map(|(key, _)| &key.text).filter(|_| is_opened && !listed.is_empty()) {
            let is_named = words.contains(key.as_str()) || (!ckb_model::is_name(key) && code.contains(key));
            let is_shared =
                pipeline.params_files.iter().filter(|other| other.has(std::slice::from_ref(key))).count() > 1;
            if listed.contains(&key.as_str()) || is_named {
                list.push(if is_shared { format!("{}:{key}", file.path.display()) } else { key.clone() });
            } else {
                hides_some = true;
            }
        }
    }
    hides_some.then_some(list)
}

fn section_of(key: &str) -> &str {
    key.split('.').next().unwrap_or(key)
}
