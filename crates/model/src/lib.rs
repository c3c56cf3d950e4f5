//! The nouns that every other crate shares. Nothing here does I/O.

mod digest;
mod gather;
mod interrupt;
mod json;
mod name;
mod pattern;
mod piece;
mod read;
mod read_options;
mod reads;
mod recipe;
mod result;
mod spark;
mod value;
mod value_read;

pub use digest::{Digest, Encoder};
pub use gather::Gather;
pub use interrupt::Interrupt;
pub use json::{parse_json, parse_json_object};
pub use name::{RESERVED_NAMES, is_name, nearest};
pub use pattern::Pattern;
pub use piece::{AxisValue, Piece, PieceFilter, stage_of};
pub use read::{Escaped, Read};
pub use read_options::{ColumnType, ReadOptions, TableFormat};
pub use reads::{MembersRead, Reads, TableRead};
pub use recipe::{Fact, Key, Part, Recipe, Topic, title_of};
pub use result::{ClusterFolder, Form, Object, Shape, StageResult, suffix_of};
pub use spark::spark_setting;
pub use value::{Params, Value, value_at};
pub use value_read::{Extent, ValueRead};
