//! What the engine does with tables: opening inputs as Parquet, and telling whether two hold the same.

mod gathered;
mod open;
pub(crate) mod reads;
mod stored;
pub(crate) mod unordered;

pub use gathered::GatherKind;
pub use open::Tables;
pub(crate) use stored::files_of;
pub use stored::{stored_member, stored_table};
