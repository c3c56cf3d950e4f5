//! `checks` as `ckb.yaml` writes them.

use ckb_model::Value;

use super::values::{flag, text, unknown_key};
use crate::yaml::Node;
use crate::{Error, Result};

#[derive(Clone, Default)]
pub struct CheckSpec {
    pub condition: String,
    pub is_warning: bool,
    /// Which of several outs it is for.
    pub out: Option<String>,
}

pub fn checks(node: Node) -> Result<Vec<CheckSpec>> {
    match node {
        Node::Scalar(Value::Null) => Ok(Vec::new()),
        Node::List(entries) => entries.into_iter().map(check).collect(),
        one => Ok(vec![check(one)?]),
    }
}

fn check(node: Node) -> Result<CheckSpec> {
    let mut check = CheckSpec::default();
    match node {
        Node::Map(entries) => {
            for (key, node) in entries {
                match key.as_str() {
                    "check" => check.condition = text(&key, node)?,
                    "warn" => check.is_warning = flag(&key, &node)?,
                    "out" => check.out = Some(text(&key, node)?),
                    _ => return Err(unknown_key(&key, " in a check", &["check", "warn", "out"])),
                }
            }
        }
        other => check.condition = text("checks", other)?,
    }
    check.condition = check.condition.trim().to_owned();
    if check.condition.is_empty() {
        return Err(
            Error::new("a check has no condition").hint("write `amount >= 0`, or `{check: amount >= 0, warn: true}`")
        );
    }
    Ok(check)
}
