//! The cache as `ckb.checkpoint()` uses it: a question on each line of stdin, an answer on each
//! line of stdout. The Python package works out recipes, and knows nothing of the store.

mod protocol;
mod server;

pub use server::serve;
