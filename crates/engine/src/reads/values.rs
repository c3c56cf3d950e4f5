//! Config files by the values that a run took from them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use ckb_model::{Encoder, Extent, Fact, Read, ValueRead};
use ckb_plan::Load;
use ckb_plan::config::{Config, Format, Tree};
use ckb_sandbox::{ABSENT, LoadCall, Opening};
use fs_err as fs;

/// A larger file is data, and too slow to parse at each lookup.
const LARGEST_FILE: u64 = 1 << 20;
/// So are the files of a run that loads more than this many, if it takes all their values.
const MOST_WHOLE_FILES: usize = 16;
/// A map of a params file is read leaf by leaf, so that a reason can name the leaf, unless it has more than this.
const MOST_LEAVES: usize = 200;
const LONGEST_SHOWN: usize = 2000;

/// The keys that lead to what was taken from a file, as in [`Load::entries`].
pub type Entries = BTreeSet<Vec<String>>;

/// `None` if the file can only be known by its bytes.
pub fn tree_in(real: &Path, name: &Path) -> Option<Config> {
    fs::metadata(real).ok().filter(|found| found.is_file() && found.len() <= LARGEST_FILE)?;
    tree_of(&fs::read_to_string(real).ok()?, name)
}

pub fn tree_of(text: &str, name: &Path) -> Option<Config> {
    // Libraries disagree on a byte-order mark.
    let is_plain = name.to_str().is_some() && !text.starts_with('\u{feff}');
    Config::parse(text, Format::of(name).filter(|_| is_plain)?).ok().filter(|tree| !tree.has_tags())
}

/// For each file whose bytes went only to loaders, what the code takes of it. With `has_unknown_code`, code that
/// analysis has not seen may have called the same helpers, and taken anything.
pub fn entries_taken(
    openings: &BTreeMap<PathBuf, Vec<Opening>>,
    known: &[Load],
    has_unknown_code: bool,
) -> BTreeMap<PathBuf, Entries> {
    let whole = Entries::from([Vec::new()]);
    let taken_by = |call: &LoadCall| {
        let is_it = |load: &&Load| {
            call.program.as_ref() == Some(&load.program)
                && call.file.as_ref() == Some(&load.file)
                && load.lines.contains(&call.line)
        };
        let entries: Entries = known.iter().filter(is_it).flat_map(|load| load.entries.iter().cloned()).collect();
        match entries.is_empty() {
            true if call.is_of_text => Entries::new(),
            false if !has_unknown_code => entries,
            _ => whole.clone(),
        }
    };
    let mut taken = BTreeMap::new();
    for (file, openings) in openings {
        let each =
            Vec::from_iter(openings.iter().map(|opening| Entries::from_iter(opening.loads.iter().flat_map(taken_by))));
        if each.iter().all(|entries| !entries.is_empty()) {
            taken.insert(file.clone(), Entries::from_iter(each.into_iter().flatten()));
        }
    }
    let is_whole = |entries: &Entries| entries.contains(&Vec::new());
    if taken.values().filter(|entries| is_whole(entries)).count() > MOST_WHOLE_FILES {
        taken.retain(|_, entries| !is_whole(entries));
    }
    taken
}

/// The fewest reads that stand for `entries` of a file that is `tree` now.
pub fn reads_of(file: &Path, tree: &Tree, entries: &Entries, is_param: bool) -> Vec<Read> {
    let mut found = Vec::new();
    collect(Some(tree), &mut Vec::new(), &Vec::from_iter(entries.iter().map(Vec::as_slice)), is_param, &mut found);
    let read = |(keys, extent)| Read::Value(Box::new(ValueRead { file: file.to_owned(), keys, extent, is_param }));
    found.into_iter().map(read).collect()
}

fn collect(
    tree: Option<&Tree>,
    keys: &mut Vec<String>,
    below: &[&[String]],
    is_param: bool,
    found: &mut Vec<(Vec<String>, Extent)>,
) {
    let Some(tree @ Tree::Map(entries)) = tree else { return found.push((keys.clone(), Extent::Whole)) };
    let is_whole = below.iter().any(|path| path.is_empty());
    let mut next: BTreeSet<&String> = below.iter().filter_map(|path| path.first()).filter(|key| *key != "\0").collect();
    if is_whole {
        if !is_param || leaves_in(tree) > MOST_LEAVES {
            return found.push((keys.clone(), Extent::Whole));
        }
        found.push((keys.clone(), Extent::Keys));
        next = entries.iter().map(|(key, _)| &key.text).collect();
    } else if next.is_empty() {
        found.push((keys.clone(), Extent::Kind));
    }
    for key in next {
        let inner = below
            .iter()
            .filter_map(|path| if is_whole { Some(&[][..]) } else { path.strip_prefix(std::slice::from_ref(key)) });
        keys.push(key.clone());
        collect(tree.get(key), keys, &Vec::from_iter(inner), is_param, found);
        keys.pop();
    }
}

fn leaves_in(tree: &Tree) -> usize {
    match tree {
        Tree::Map(entries) => entries.iter().map(|(_, entry)| leaves_in(entry)).sum(),
        _ => 1,
    }
}

/// `tree` is `None` if the file is gone, or cannot be parsed.
pub fn answer(tree: Option<&Config>, read: &ValueRead) -> Fact {
    let Some(tree) = tree else { return "not readable".into() };
    let text = text_of(tree, &read.keys, read.extent) + &tree.sharing_at(&read.keys);
    if read.is_param && text.len() <= LONGEST_SHOWN {
        return text.into();
    }
    Encoder::new("ckb value 1").field(read.keys.join("\0")).field(text).finish().into()
}

fn text_of(mut tree: &Tree, keys: &[String], extent: Extent) -> String {
    for (depth, key) in keys.iter().enumerate() {
        let above = || keys[..depth].join(".");
        let Tree::Map(entries) = tree else {
            return format!("{ABSENT}, with `{}` being {}", above(), tree.canonical());
        };
        // To some libraries, a key such as `on` or `1` is not that text.
        if entries.iter().any(|(other, _)| other.text == *key && !other.is_surely_text()) {
            return format!("one of {}", tree.canonical());
        }
        match tree.get(key) {
            Some(entry) => tree = entry,
            None if depth + 1 == keys.len() => return ABSENT.to_owned(),
            None => return format!("{ABSENT}, as is `{}`", keys[..=depth].join(".")),
        }
    }
    match (tree, extent) {
        (Tree::Map(_), Extent::Kind) => "a map".to_owned(),
        (Tree::Map(entries), Extent::Keys) => {
            format!("{{{}}}", Vec::from_iter(entries.iter().map(|(key, _)| key.canonical())).join(", "))
        }
        _ => tree.canonical(),
    }
}
