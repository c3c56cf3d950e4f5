//! What a run read of an input that is a folder, and whether other bytes of that input hold the same.

use std::path::{Path, PathBuf};

use ckb_model::{Encoder, Fact, MembersRead, Read};
use ckb_sandbox::{ABSENT, EntryKind, listing_fact};
use ckb_store::Content;

use super::values;
use crate::host::LocalHost;
use crate::{Failure, InputFile, Scanned};

/// With more reads than this the input counts whole, since each lookup of its record would have to load them.
const MOST_READS: usize = 1000;

/// `None` if the run depends on all of the input.
pub fn narrowed(host: &LocalHost, input: &Scanned, reads: Vec<Read>) -> Option<MembersRead> {
    let whole = only_entry(host, input)?;
    let is_of_whole = |read: &Read| read.path() == Some(&whole.at);
    let is_left_alone = reads.iter().all(|read| is_of_whole(read) && matches!(read, Read::Kind(_) | Read::Link(_)));
    // Such an input may stand for what its stage did to a database.
    let is_named = input.what.input().is_some_and(|input| host.stage.inferred.named_inputs.contains(&input));
    if (is_left_alone && is_named)
        || reads.len() > MOST_READS
        || reads.iter().any(|read| is_of_whole(read) && read.is_of_bytes() && !matches!(read, Read::Value(_)))
    {
        return None;
    }
    let counted = reads.into_iter().filter(|read| !(is_of_whole(read) && matches!(read, Read::Link(_))));
    let reads = counted.map(|read| (read.clone(), answer(whole, &read))).collect();
    Some(MembersRead { input: input.name(host.project.pipeline).to_owned(), form: form_of(host, input), reads })
}

/// Whether a run would read of this input just what an earlier one did.
pub fn holds(host: &LocalHost, earlier: &MembersRead) -> Result<bool, Failure> {
    let input = host.input(&earlier.input)?;
    let Some(whole) = only_entry(host, input) else { return Ok(false) };
    Ok(form_of(host, input) == earlier.form
        && earlier.reads.iter().all(|(read, before)| answer(whole, read) == *before))
}

fn only_entry<'a>(host: &LocalHost, input: &'a Scanned) -> Option<&'a InputFile> {
    match &input.found[..] {
        [only] if !input.what.is_gather() && only.at == input.what.path(host.project.pipeline) && !only.is_remote() => {
            Some(only)
        }
        _ => None,
    }
}

fn form_of(host: &LocalHost, input: &Scanned) -> String {
    let form = input.what.result().map_or("source", |result| result.form.suffix());
    let shape = input.found.first().map_or("", |found| found.content.shape().as_str());
    let table = host.stage.reads_tables().then(|| host.tables().files(input, None).ok()).flatten();
    let table = table.map(|table| format!(" {} {}", table.format.as_str(), table.only_file().is_some()));
    format!("{shape} {form}{}", table.unwrap_or_default())
}

fn answer(whole: &InputFile, read: &Read) -> Fact {
    let inner = read.path().and_then(|path| path.strip_prefix(&whole.at).ok()).unwrap_or(Path::new(""));
    let Some(entry) = whole.content.entry(inner) else { return ABSENT.into() };
    match (read, entry) {
        (Read::Names(_) | Read::Matches(..) | Read::Modules(..), Content::Folder { entries, .. }) => {
            listing_fact(read, &entries.iter().map(|(name, entry)| (name.clone(), kind_of(entry))).collect())
        }
        (Read::Size(_), Content::File { .. }) => {
            format!("a {} of {} bytes", entry.shape().as_str(), entry.size()).into()
        }
        (Read::Kind(_) | Read::Size(_), Content::File { .. } | Content::Folder { .. }) => {
            format!("a {}", entry.shape().as_str()).into()
        }
        (Read::Value(value), Content::File { .. }) => {
            let real: PathBuf = whole.real.iter().chain(inner).collect();
            values::answer(values::tree_in(&real, &value.file).as_ref(), value)
        }
        // Where there is one, the entry is its target in a result, and what it leads to in a source.
        (Read::Link(_), _) if !whole.real.join(inner).is_symlink() => "no link".into(),
        _ => content_fact(entry),
    }
}

fn kind_of(entry: &Content) -> EntryKind {
    match entry {
        Content::File { .. } => EntryKind::File,
        Content::Folder { .. } => EntryKind::Folder,
        Content::Link(_) => EntryKind::Link,
    }
}

pub fn content_fact(content: &Content) -> Fact {
    Encoder::new("ckb content 1").field(content.digest().0).field(content.shape().as_str()).finish().into()
}
