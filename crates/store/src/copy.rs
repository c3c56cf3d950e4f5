//! Copies what a scan found, and nothing that it skipped.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use fs_err as fs;
use fs_err::os::unix::fs::symlink;

use crate::Content;

const SMALL: u64 = 32 << 10;

/// What modes the files of a copy get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Modes {
    /// Those of the originals.
    Kept,
    /// Writable, and with the run bit of the originals. The cache's files are read-only, and keep no more than that.
    Plain,
}

/// Makes a copy at `to` that keeps the times, by reflink where the file system can. Paths for which
/// `link_instead` is true are linked. What is already at its place is left there.
/// Returns the number of bytes that had to be written out.
pub fn copy_content(
    content: &Content,
    from: &Path,
    to: &Path,
    modes: Modes,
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
        Content::File { is_program, stamp, .. } => {
            // A reflink that fails costs a file made and removed, and one of a small file saves nothing.
            let (copy, written) = if content.size() > SMALL && reflink_copy::reflink(from, to).is_ok() {
                (fs::File::open(to)?, 0)
            } else {
                let mut copy = fs::File::create_new(to)?;
                let written = io::copy(fs::File::open(from)?.file_mut(), copy.file_mut())?;
                (copy, written)
            };
            copy.set_modified(stamp.modified())?;
            copy.set_permissions(PermissionsExt::from_mode(match modes {
                Modes::Kept => fs::metadata(from)?.permissions().mode() & 0o777,
                Modes::Plain if *is_program => 0o755,
                Modes::Plain => 0o644,
            }))?;
            Ok(written)
        }
        Content::Folder { entries, stamp } => {
            if existing.is_none() {
                fs::create_dir(to)?;
            }
            let mut written = 0;
            for (name, entry) in entries {
                written += copy_content(entry, &from.join(name), &to.join(name), modes, link_instead)?;
            }
            fs::File::open(to)?.set_modified(stamp.modified())?;
            Ok(written)
        }
    }
}
