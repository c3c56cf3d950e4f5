//! Copies what a scan found, and nothing that it skipped.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use fs_err as fs;
use fs_err::os::unix::fs::symlink;

use crate::Content;

const SMALL: u64 = 32 << 10;

/// Makes a writable copy at `to`, by reflink where the file system can. Paths for which
/// `link_instead` is true are linked. What is already at its place is left there.
/// Returns the number of bytes that had to be written out.
pub fn copy_content(
    content: &Content,
    from: &Path,
    to: &Path,
    link_instead: &dyn Fn(&Path) -> bool,
) -> io::Result<u64> {
    let existing = to.symlink_metadata().ok();
    // Going on through a link would write into the folder that it leads to.
    if existing.as_ref().is_some_and(|found| !found.is_dir()) {
        return Ok(0);
    }
    if existing.is_none() && link_instead(from) {
        return symlink(from, to).map(|()| 0);
    }
    match content {
        Content::Link(target) => symlink(target, to).map(|()| 0),
        Content::File { is_program, .. } => {
            let permissions = PermissionsExt::from_mode(if *is_program { 0o755 } else { 0o644 });
            // A reflink that fails costs a file made and removed, and one of a small file saves nothing.
            if content.size() <= SMALL {
                let mut copy = fs::OpenOptions::new().write(true).create_new(true).open(to)?;
                copy.set_permissions(permissions)?;
                return io::copy(&mut fs::File::open(from)?, &mut copy);
            }
            let written = if reflink_copy::reflink(from, to).is_ok() { 0 } else { fs::copy(from, to)? };
            fs::set_permissions(to, permissions)?;
            Ok(written)
        }
        Content::Folder { entries, .. } => {
            if existing.is_none() {
                fs::create_dir(to)?;
            }
            let copy =
                |(name, entry): &(_, Content)| copy_content(entry, &from.join(name), &to.join(name), link_instead);
            entries.iter().map(copy).sum()
        }
    }
}
