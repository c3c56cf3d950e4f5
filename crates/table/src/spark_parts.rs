//! Takes out of a folder that Spark wrote what differs from run to run.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fs_err as fs;

/// Removes checksum files, and what is random in the names and footers of parts, in every folder at or below
/// `path` that has a `_SUCCESS` file. Links are not followed.
pub fn tidy_spark_parts(path: &Path) -> io::Result<()> {
    tidy_below(path, false)
}

fn tidy_below(folder: &Path, is_written_by_spark: bool) -> io::Result<()> {
    // These logs name the parts.
    let has_log = || ["_delta_log", "_spark_metadata"].iter().any(|log| folder.join(log).exists());
    if !folder.symlink_metadata().is_ok_and(|found| found.is_dir()) || has_log() {
        return Ok(());
    }
    let is_written_by_spark = is_written_by_spark || folder.join("_SUCCESS").exists();
    for entry in fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()? {
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type()?.is_dir() {
            tidy_below(&entry.path(), is_written_by_spark)?;
        } else if is_written_by_spark && name.starts_with('.') && name.ends_with(".crc") {
            fs::remove_file(entry.path())?;
        } else if let Some(plain) = without_id(&name).map(|plain| folder.join(plain))
            && is_written_by_spark
            && !plain.exists()
        {
            fs::rename(entry.path(), &plain)?;
            // A link may be to someone's own file.
            if name.ends_with(".parquet")
                && fs::symlink_metadata(&plain).is_ok_and(|found| found.is_file() && found.nlink() == 1)
            {
                crate::footer::sort_encodings(&plain)?;
            }
        }
    }
    Ok(())
}

/// `part-00000-3185badd-0032-4521-9631-cb7639b74eb0-c000.snappy.parquet` less its UUID.
fn without_id(name: &str) -> Option<String> {
    const UUID_LENGTH: usize = 36;
    let (number, rest) = name.strip_prefix("part-")?.split_once('-')?;
    let (id, end) = rest.split_at_checked(UUID_LENGTH)?;
    (id.matches('-').count() == 4 && id.chars().all(|c| c == '-' || c.is_ascii_hexdigit()))
        .then(|| format!("part-{number}{end}"))
}
