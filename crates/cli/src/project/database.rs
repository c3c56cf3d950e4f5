//! Opens the store, and replaces its database if that is damaged.

use std::io::Write;
use std::path::{Path, PathBuf};

use ckb_store::Store;

use super::locate::cache_of;
use crate::Result;
use crate::error::warning_line;

/// Set in the environment of a command that starts again with a new database.
pub const IS_SECOND_TRY: &str = "CKB_HAS_MENDED_DATABASE";

pub fn open_store(root: &Path) -> Result<Store> {
    let opened = Store::open(&cache_of(root), root);
    if opened.is_err() && mend_database(root)? {
        return Ok(Store::open(&cache_of(root), root)?);
    } else if opened.as_ref().is_ok_and(Store::has_lost_its_records) && std::env::var_os(IS_SECOND_TRY).is_none() {
        warn("the cache's database was missing or empty, so its stages will run again");
    }
    Ok(opened?)
}

fn warn(text: &str) {
    let _ = writeln!(std::io::stderr(), "{}", warning_line(text));
}

/// Says whether there was any damage.
pub fn mend_database(root: &Path) -> Result<bool> {
    let aside = ckb_store::set_damaged_database_aside(&cache_of(root))?;
    let said = |aside: PathBuf| {
        warn(&format!(
            "the cache's database was damaged, so its stages will run again; it is now at {}",
            aside.display()
        ))
    };
    Ok(aside.map(said).is_some())
}
